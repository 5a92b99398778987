package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func (fs *FS) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.asCaller(&in.InHeader, func(r *request) error {
		n, rights := r.inode, in.Valid&(fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID) != 0
		// A file that was open for writing before its tree became immutable stays so.
		if err := n.Mode().MayChange(); err != nil && in.Valid&fuse.FATTR_FH == 0 {
			return err
		}
		if rights {
			fs.Files.PinDependents(r.thread, n)
		}
		if in.Valid&fuse.FATTR_SIZE != 0 {
			n.BeginResize()
			defer n.EndResize()
		}
		return r.reach(func(fd origin.FD) error {
			err := r.setAttr(fd, in)
			n.Announce()
			if err != nil {
				return err
			}
			if rights {
				n.RightsChanged(fd)
			}
			since := cache.Now()
			a, err := fd.Stat("", origin.Whole)
			if err == nil {
				n.Resized(int64(a.Size))
				r.replyAttr(&a, since, out)
			}
			return err
		})
	})
}

func (r *request) setAttr(fd origin.FD, in *fuse.SetAttrIn) error {
	if size, ok := in.GetSize(); ok {
		if err := r.truncate(fd, in, int64(size)); err != nil {
			return err
		}
	}
	// Each of these gives -1, which changes nothing, if the request does not set it.
	uid, setUID := in.GetUID()
	gid, setGID := in.GetGID()
	if setUID || setGID {
		if err := unix.Fchownat(int(fd), "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH); err != nil {
			return err
		}
	}
	if mode, ok := in.GetMode(); ok {
		if err := unix.Chmod(fd.Path(), mode); err != nil {
			return err
		}
	}
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
		return nil
	}
	stamp := func(set, now uint32, sec uint64, nsec uint32) unix.Timespec {
		switch {
		case in.Valid&set == 0:
			return unix.Timespec{Nsec: unix.UTIME_OMIT}
		case in.Valid&now != 0: // which takes only the right to write, and the server's clock
			return unix.Timespec{Nsec: unix.UTIME_NOW}
		}
		return unix.Timespec{Sec: int64(sec), Nsec: int64(nsec)}
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, fd.Path(), []unix.Timespec{
		stamp(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		stamp(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
	}, 0)
}

func (r *request) truncate(fd origin.FD, in *fuse.SetAttrIn, size int64) error {
	if err := r.call.Err(); err != nil {
		return err // see request.open
	}
	// Before and after: the pages are not to be trusted from the change until we have seen its version.
	r.inode.Pages().Retire()
	defer r.inode.Pages().Retire()
	defer openfile.DistrustCache(r.inode)
	// The NFS client skips a truncation to the size that it remembers, however old that is.
	if a, err := fd.Stat("", origin.Remembered); err == nil && int64(a.Size) == size {
		_, _ = fd.Stat("", origin.FromServer) // the truncation reports a failure
	}
	id, byHandle := in.GetFh()
	if !byHandle {
		return unix.Truncate(fd.Path(), size)
	}
	file, err := r.Files.Get(id)
	if err != nil {
		return err
	}
	return truncateOpen(file, size)
}

// truncateOpen is for an open that may change its file, and so is never deferred.
func truncateOpen(file *openfile.File, size int64) error {
	held, err := file.TryHold()
	if err != nil {
		return err
	}
	defer held.Drop()
	if !file.Writes() { // as with O_RDONLY|O_TRUNC
		return unix.Truncate(held.At.Path(), size)
	}
	return unix.Ftruncate(int(held.At.FD), size)
}
