package guestvm

import (
	"context"
	"fmt"
	"path/filepath"
)

// makeInitramfs packs busybox, the modules and the first process into work/initramfs.
func makeInitramfs(ctx context.Context, work, kernelDir, initScript string) error {
	const script = `mkdir -p tree/bin && cd tree
		cp "$(command -v busybox)" bin/
		cp -R "$1/modules" .
		install -m 755 "$2" init
		find . | cpio --quiet -o -H newc >../initramfs`
	_, err := run(ctx, work, "sh", "-ec", script, "sh", kernelDir, initScript)
	return err
}

// makeDisks makes the server's file systems, and returns QEMU's flags for them.
// The guest mounts them in this order: the export, then small/ and quota/ in it.
func makeDisks(ctx context.Context, work string) ([]string, error) {
	var flags []string
	for i, disk := range []struct{ size, features string }{
		{"4G", "^has_journal,ea_inode"},
		{"16M", "^has_journal"},
		{"16M", "^has_journal,quota"},
	} {
		image := filepath.Join(work, fmt.Sprint("disk", i))
		// Inodes of 256 bytes have room for nanoseconds.
		_, err := run(ctx, work, "mkfs.ext4", "-q", "-b", "4096", "-I", "256", "-O", disk.features,
			"-E", "lazy_itable_init=0", image, disk.size)
		if err != nil {
			return nil, err
		}
		flags = append(flags, "-drive", "if=virtio,format=raw,cache=unsafe,file="+image)
	}
	// The last is volumes/, for subvolumes and snapshots.
	image := filepath.Join(work, "volumes")
	_, err := run(ctx, work, "sh", "-ec", `truncate -s 128M "$1"; mkfs.btrfs -q "$1"`, "sh", image)
	return append(flags, "-drive", "if=virtio,format=raw,cache=unsafe,file="+image), err
}
