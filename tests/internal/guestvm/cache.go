package guestvm

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Cache is a directory for the distribution's packages. They are unpacked
// there and never installed, so the host gains no kernel and starts no service.
type Cache string

// entry returns the directory called name, which fill makes if it is missing.
// fill gets the unpacked packages in from, and leaves what is worth keeping in to.
func (c Cache) entry(ctx context.Context, name string, packages []string, fill func(from, to string) error) (string, error) {
	dir := filepath.Join(string(c), name)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return dir, err
	}
	if err := os.MkdirAll(string(c), 0o755); err != nil {
		return "", err
	}
	work, err := os.MkdirTemp(string(c), "unpacking")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(work) }()

	from, to := filepath.Join(work, "from"), filepath.Join(work, "to")
	if err := errors.Join(unpack(ctx, work, from, packages), os.Mkdir(to, 0o755)); err != nil {
		return "", err
	}
	if err := fill(from, to); err != nil {
		return "", err
	}
	// The rename keeps an interrupted run from leaving half an entry.
	if err := os.Rename(to, dir); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return dir, nil
}

func unpack(ctx context.Context, work, root string, packages []string) error {
	if _, err := run(ctx, work, "apt-get", append([]string{"download"}, packages...)...); err != nil {
		return err
	}
	archives, err := filepath.Glob(filepath.Join(work, "*.deb"))
	if err != nil {
		return err
	}
	for _, archive := range archives {
		if _, err := run(ctx, work, "dpkg-deb", "-x", archive, root); err != nil {
			return err
		}
	}
	return nil
}

// NFSPrograms returns a directory with the NFS daemons and mount.nfs.
func (c Cache) NFSPrograms(ctx context.Context) (string, error) {
	return c.entry(ctx, "nfs", []string{"nfs-kernel-server", "nfs-common", "rpcbind"}, func(from, to string) error {
		_, err := run(ctx, from, "find", ".", "-type", "f", "-path", "*/sbin/*", "-exec", "cp", "-t", to, "{}", "+")
		return err
	})
}
