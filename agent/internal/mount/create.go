package mount

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/once"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func (fs *FS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.asCaller(&in.InHeader, func(r *request) error {
		fs.retries.Drop(r.caller())
		return r.create(in, name, r.inode.Child(name), int(in.Flags)&(inode.PassedFlags|unix.O_EXCL|unix.O_TRUNC)|unix.O_CREAT, out)
	})
}

func (fs *FS) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.asCaller(&in.InHeader, func(r *request) error {
		return r.create(in, ".", inode.Name{}, int(in.Flags)&(inode.PassedFlags|unix.O_EXCL)|unix.O_TMPFILE, out)
	})
}

func (r *request) create(in *fuse.CreateIn, base string, name inode.Name, flags int, out *fuse.CreateOut) error {
	if err := r.inode.MayChange(base); err != nil {
		return err
	}
	if err := r.Files.Afford(r.header.Uid); err != nil {
		return err
	}
	return r.inDirectory(func(dir origin.FD) error {
		since := cache.Now()
		fd, err := r.openNew(dir, in, base, flags)
		r.inode.Announce()
		if errors.Is(err, unix.ELOOP) {
			return inode.ErrStale // another client has made a symlink there, which the kernel must follow
		} else if err != nil {
			return err
		}
		found, err := r.inode.FileSystem.Opened(fd, name, since, r.who, origin.Cached)
		if err != nil {
			return err
		}
		found.Created = flags&unix.O_EXCL != 0 || name.Parent == 0
		n, err := r.enterCreated(dir, &found.Found, &out.EntryOut)
		if err != nil {
			found.Close()
			return err
		}
		n.MarkMadeHere()
		file, err := r.grant(n, found, flags, &out.OpenOut)
		if err == nil && flags&unix.O_TRUNC != 0 {
			file.Pages.Retire()
			openfile.DistrustCache(n)
		}
		return err
	})
}

func (r *request) enterCreated(dir origin.FD, found *inode.Found, out *fuse.EntryOut) (*inode.Inode, error) {
	if found.Attr.Type() != unix.S_IFREG {
		return nil, inode.ErrStale
	}
	if old := r.Inodes.Known(found); old != nil && !found.Created {
		r.isFileOf(old, found) // for its effect
	}
	return r.enter(dir, found, out)
}

func (r *request) openNew(dir origin.FD, in *fuse.CreateIn, base string, flags int) (fd origin.FD, err error) {
	open := func() error {
		return r.thread.WithUmask(in.Umask, func() (err error) {
			fd, err = dir.Open(base, flags, in.Mode&0o7777)
			return err
		})
	}
	mode := in.Mode &^ in.Umask & 0o7777
	// A second try would find the file, and need the right to open it.
	if flags&unix.O_CREAT == 0 || flags&unix.O_EXCL == 0 && mode&0o600 == 0o600 {
		err = open()
		return fd, err
	}
	before, err := r.contested.Make(r.call, dir, r.inode.Child(base), once.NewOf(r.header.Uid, unix.S_IFREG), open)
	if before {
		return once.OpenMade(dir, base, flags, mode)
	}
	return fd, err
}
