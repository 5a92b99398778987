package mount

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Create is part of fuse.RawFileSystem.
func (fs *FS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	flags := int(in.Flags)&(passedFlags|unix.O_EXCL|unix.O_TRUNC) | unix.O_CREAT
	return fs.asCaller(&in.InHeader, func(o *op) error {
		o.dropRetry()
		return o.create(in, name, place{o.node.id, name}, flags, out)
	})
}

// Tmpfile is part of fuse.RawFileSystem.
func (fs *FS) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	flags := int(in.Flags)&(passedFlags|unix.O_EXCL) | unix.O_TMPFILE
	return fs.asCaller(&in.InHeader, func(o *op) error { return o.create(in, ".", place{}, flags, out) })
}

func (o *op) create(in *fuse.CreateIn, name string, at place, flags int, out *fuse.CreateOut) error {
	if err := o.mayChange(place{o.node.id, name}); err != nil {
		return err
	}
	if err := o.afford(o.header.Uid); err != nil {
		return err
	}
	return o.inDirectory(o.node, func(dir origin.FD) error {
		since := cache.Now()
		fd, err := o.openNew(dir, in, name, flags)
		if o.announce(o.node); errors.Is(err, unix.ELOOP) {
			return errRetry // another client has made a symlink there, which the kernel must follow
		} else if err != nil {
			return err
		}
		found, err := o.node.system.describe(fd, at, since, o.thread.Who(), origin.Cached)
		if err != nil {
			return err
		}
		found.created = flags&unix.O_EXCL != 0 || at.parent == 0
		var n *node
		if found.attr.Type() != unix.S_IFREG {
			err = errRetry
		} else if old := o.known(&found.sighting); old != nil && !found.created {
			o.isFileOf(old, found) // detaches it if the number has passed to the new file
		}
		if err == nil {
			n, err = o.enter(dir, &found.sighting, &out.EntryOut)
		}
		if err != nil {
			found.fd.Drop()
			return err
		}
		o.noteMade(n)
		h, err := o.grant(n, found, flags, &out.OpenOut)
		if err == nil && flags&unix.O_TRUNC != 0 {
			h.cache.Retire()
			o.loseRun(n)
		}
		return err
	})
}

func (o *op) openNew(dir origin.FD, in *fuse.CreateIn, name string, flags int) (fd origin.FD, err error) {
	open := func() error {
		return o.thread.WithUmask(in.Umask, func() (err error) {
			fd, err = dir.Open(name, flags, in.Mode&0o7777)
			return err
		})
	}
	mode := in.Mode &^ in.Umask & 0o7777
	// A second try would find the file, and need the right to open it.
	if flags&unix.O_CREAT == 0 || flags&unix.O_EXCL == 0 && mode&0o600 == 0o600 {
		err = open()
		return fd, err
	}
	before, err := o.makeOnce(dir, name, o.newAndOwn(unix.S_IFREG), open)
	if before {
		return openMade(dir, name, flags, mode)
	}
	return fd, err
}
