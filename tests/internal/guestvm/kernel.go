package guestvm

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// modules are loaded at boot, because the guest has no others to load on demand.
const modules = "virtio_pci virtio_blk 9pnet_virtio 9p overlay crc32c_generic ext4 quota_v2 fuse nfsd nfsv3 nfsv4 veth bridge btrfs loop squashfs"

// ErrNoKernel means that the distribution does not offer the kernel asked for.
var ErrNoKernel = errors.New("the distribution offers no such kernel")

var imagePackage = regexp.MustCompile(`Depends: linux-image-((\d+\.\d+)\.\S+)`)

// Kernel is a kernel that the distribution offers.
type Kernel struct {
	Series  string // such as 6.1
	Release string // as uname -r prints it
}

// FindKernel returns the kernel for which a meta-package stands at present.
func FindKernel(ctx context.Context, metaPackage string) (Kernel, error) {
	out, err := run(ctx, "", "apt-cache", "depends", metaPackage)
	match := imagePackage.FindStringSubmatch(out)
	if match == nil {
		return Kernel{}, errors.Join(fmt.Errorf("%s: %w", metaPackage, ErrNoKernel), err)
	}
	return Kernel{Release: match[1], Series: match[2]}, nil
}

// kernel returns a directory that holds vmlinuz and modules/.
func (c Cache) kernel(ctx context.Context, k Kernel) (string, error) {
	name := fmt.Sprintf("linux-%s-%08x", k.Release, crc32.ChecksumIEEE([]byte(modules)))
	return c.entry(ctx, name, []string{"linux-image-" + k.Release}, func(from, to string) error {
		if err := os.Rename(filepath.Join(from, "boot", "vmlinuz-"+k.Release), filepath.Join(to, "vmlinuz")); err != nil {
			return err
		}
		if _, err := os.Stat(filepath.Join(from, "lib")); err != nil {
			from = filepath.Join(from, "usr")
		}
		return pickModules(ctx, from, k.Release, filepath.Join(to, "modules"))
	})
}

// pickModules moves the modules that the guest needs into dir, under names
// that sort in the order of loading. It spares the emulator their decompression.
func pickModules(ctx context.Context, root, release, dir string) error {
	if _, err := run(ctx, root, "depmod", "-b", root, release); err != nil {
		return err
	}
	args := []string{"--config", os.DevNull, "--dirname", root, "--set-version", release, "--show-depends", "--all"}
	plan, err := run(ctx, root, "modprobe", append(args, strings.Fields(modules)...)...)
	if err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	picked := map[string]bool{}
	for line := range strings.Lines(plan) {
		path, loadable := strings.CutPrefix(strings.TrimSpace(line), "insmod ")
		if !loadable || picked[path] {
			continue
		}
		picked[path] = true
		name := fmt.Sprintf("%03d-%s", len(picked), filepath.Base(path))
		if err := os.Rename(path, filepath.Join(dir, name)); err != nil {
			return err
		}
		if filepath.Ext(name) == ".xz" {
			if _, err := run(ctx, dir, "xz", "--decompress", name); err != nil {
				return err
			}
		}
	}
	return nil
}
