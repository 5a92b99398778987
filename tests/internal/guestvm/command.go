package guestvm

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
)

// Tools lists the programs that the host needs, for itself and for the guest.
func Tools() []string {
	return []string{
		"qemu-system-x86_64", "apt-get", "dpkg-deb", "busybox", "cpio", "depmod", "xz", "mkfs.ext4", "mkfs.btrfs", "mksquashfs",
		"ip", "unshare", "nsenter", "setfacl", "git", "sqlite3", "rsync", "tar", "cc",
	}
}

// run runs a program in dir and returns its standard output.
func run(ctx context.Context, dir, program string, args ...string) (string, error) {
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr = dir, &complaints
	cmd.Env = append(cmd.Environ(), "LC_ALL=C")
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", cmd, err, &complaints)
	}
	return string(out), nil
}
