package mount

import (
	"errors"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/filelock"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
)

func (fs *FS) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	return fs.forOpener(&in.InHeader, in.Fh, func(r *request, file openfile.Held) error {
		r.awaitUnlocks(file)
		return r.onOrigin(func() error {
			lock, err := fs.locks.Test(file, lockOf(in))
			out.Lk = fuse.FileLock{Typ: uint32(lock.Type), Start: uint64(lock.Start), End: math.MaxInt64, Pid: uint32(lock.Pid)}
			if lock.Len > 0 {
				out.Lk.End = uint64(lock.Start + lock.Len - 1)
			}
			return err
		})
	})
}

func lockOf(in *fuse.LkIn) filelock.Request {
	lock := unix.Flock_t{Type: int16(in.Lk.Typ), Start: int64(in.Lk.Start)}
	if in.Lk.End != math.MaxInt64 {
		lock.Len = int64(in.Lk.End-in.Lk.Start) + 1
	}
	return filelock.Request{Owner: filelock.Owner(in.Owner), Process: in.Lk.Pid, Flock: in.LkFlags&fuse.LK_FLOCK != 0, Range: lock}
}

func (fs *FS) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status  { return fs.setLock(in, false) }
func (fs *FS) SetLkw(_ <-chan struct{}, in *fuse.LkIn) fuse.Status { return fs.setLock(in, true) }

func (fs *FS) setLock(in *fuse.LkIn, wait bool) fuse.Status {
	return fs.forOpener(&in.InHeader, in.Fh, func(r *request, file openfile.Held) error {
		if in.Lk.Typ == unix.F_UNLCK {
			return r.unlock(file, lockOf(in))
		}
		return r.lock(file, lockOf(in), wait)
	})
}

func (r *request) lock(file openfile.Held, lock filelock.Request, wait bool) error {
	r.awaitUnlocks(file)
	var current bool
	taken := func() { current = file.Revalidate() }
	err := r.onOrigin(func() error {
		err := r.locks.Set(r.call, file, lock)
		if err == nil {
			taken()
		}
		return err
	})
	if wait && errors.Is(err, unix.EAGAIN) {
		err = r.locks.Wait(r.call, r.header.Uid, file, lock, taken)
	}
	if err == nil && !current {
		return r.purge()
	}
	return err
}

func (r *request) unlock(file openfile.Held, lock filelock.Request) error {
	// The next holder must see what was written through a mapping. The origin sends the rest itself.
	if r.inode.Writing() && r.inode.Opens().HasReaders() {
		if err := r.purge(); err != nil {
			return err
		}
	}
	return r.onOrigin(func() error {
		defer openfile.DistrustCache(r.inode) // the origin sends the writes, which others may then overwrite
		return r.locks.Set(r.call, file, lock)
	})
}

// awaitUnlocks precedes the test of a lock. One ends with its file's close, which the kernel reports
// in the background. It may even have given that open's name as an owner to this one.
func (r *request) awaitUnlocks(file openfile.Held) {
	r.awaitCloses(r.inode, func(other *openfile.File) bool { return other != file.File && r.locks.EndWith(other) })
}
