package bench

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

func measureDiskRates(t *trial) error {
	size := t.size(500 * mb)
	t.describe("One node on a %v link reads a cold %s file, with a disk tier and without; with page caches dropped, it reads the file again, 1 MiB at a time. "+
		"The disk's own rate is the faster of two reads of a plain file",
		network.Gbit, showBytes(size))
	s, err := t.newDiskSite(lab.Options{Nodes: 2, Rate: network.Gbit})
	if err != nil {
		return err
	}
	tiered, bare := s.Nodes[0], s.Nodes[1]
	files, err := s.put(2*t.Runs, size)
	if err = errors.Join(err, s.startEmpty(ample, tiered)); err != nil {
		return err
	}
	if !t.NoPlain {
		if err := s.mountRclone(bare); err != nil {
			return err
		}
	}
	return t.repeat(func(run int) error {
		f, other := files[2*run], files[2*run+1]
		without, err1 := s.readOnce(other, mesh, bare)
		with, err2 := s.read(f, mesh, tiered)
		if err := errors.Join(err1, err2, s.dropPages([]file{f}, tiered)); err != nil {
			return err
		}
		t.judge("Cold read, against the rate without a tier", times, with.speedup(without), atLeast(0.95))
		t.recordRate("Cold read", with, size)
		t.recordCPU("cold read", with)
		again, err := s.reread(s.watch, f, tiered.Mesh(f.name), 0)
		if err != nil {
			return err
		}
		t.recordRate("Re-read from disk", again, size)
		t.recordCPU("re-read", again)
		if t.NoPlain {
			return nil
		}
		buffered, err1 := s.readDiskItself(f, 0)
		direct, err2 := s.readDiskItself(f, unix.O_DIRECT)
		cloned, err3 := s.rereadThroughRclone(f, bare)
		if err := errors.Join(err1, err2, err3); err != nil {
			return err
		}
		own := buffered
		if direct.took < own.took {
			own = direct
		}
		t.judge("Re-read, against the disk's own rate", times, again.speedup(own), atLeast(0.8).main())
		t.recordRate("A plain file on the disk", buffered, size)
		t.recordRate("The same with `O_DIRECT`", direct, size)
		t.recordRate("Re-read through rclone's VFS cache", cloned, size)
		t.record("rclone, against the disk's own rate", times, cloned.speedup(own))
		return nil
	})
}

// reread times a read that must not need the server. It checks the bytes only afterwards, which would take a core.
func (s diskSite) reread(watch watcher, f file, path string, flags int) (usage, error) {
	space, err := unix.Mmap(-1, 0, 1<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS) // aligned, for O_DIRECT
	if err != nil {
		return usage{}, err
	}
	defer func() { _ = unix.Munmap(space) }()
	u, err := watch(func() error {
		opened, err := content.Open(path, os.O_RDONLY|flags)
		if err != nil {
			return err
		}
		defer opened.Close()
		for err == nil {
			_, err = opened.Read(space)
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	if err == nil && u.server.Sent > f.Size/20+mb/10 {
		err = fmt.Errorf("the server sent %d bytes for %s, which should be on disk", u.server.Sent, path)
	}
	return u, errors.Join(err, f.Verify(path), content.Evict(path))
}

// readDiskItself writes a plain file beside the caches, and reads it once, as the tier does its own.
func (s diskSite) readDiskItself(f file, flags int) (usage, error) {
	path := filepath.Join(s.dir, "plain")
	if err := errors.Join(f.Write(path), content.EvictTree(path)); err != nil {
		return usage{}, err
	}
	u, err := s.reread(s.watchAsRoot, f, path, flags) // the caches' directory is root's alone
	return u, errors.Join(err, os.Remove(path))
}

func (s diskSite) rcloneCache() string { return filepath.Join(s.dir, "rclone") }

func (s diskSite) mountRclone(n *lab.Node) error {
	return s.mountLayer(n, rclone, "mount", "--config", "", "--cache-dir", s.rcloneCache(), "--vfs-cache-mode", "full", "--vfs-fast-fingerprint", "--allow-other")
}

func (s diskSite) rereadThroughRclone(f file, n *lab.Node) (usage, error) {
	path := rclone.path(n, f.name)
	err := unshaped(network.Gbit, []*network.Host{s.Server.Host, n.Host}, func() error { return f.Verify(path) })
	if err := errors.Join(err, content.Evict(path), evict(f, plain, n), content.EvictTree(s.rcloneCache())); err != nil {
		return usage{}, err
	}
	return s.reread(s.watch, f, path, 0)
}
