package mount

import (
	"errors"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// maxWaiters bounds the waits for a lock, each of which takes a thread. It leaves the connection room
// for the unlock that they wait for. One user may have half.
const maxWaiters = fusedev.MaxRequests / 2

// GetLk is part of fuse.RawFileSystem.
func (fs *FS) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	fs.awaitUnlocks(in)
	return fs.onHandle(forNames, &in.InHeader, in.Fh, func(o *op, h held) error {
		file, err := o.lockerFor(h, in)
		if err != nil {
			return err
		}
		defer file.Drop()
		lock := rangeOf(in)
		if err := origin.Retry(func() error { return unix.FcntlFlock(uintptr(file.FD), unix.F_OFD_GETLK, &lock) }); err != nil {
			return err
		}
		out.Lk = fuse.FileLock{Typ: uint32(lock.Type), Start: uint64(lock.Start), End: math.MaxInt64}
		if lock.Len > 0 {
			out.Lk.End = uint64(lock.Start + lock.Len - 1)
		}
		if lock.Type != unix.F_UNLCK {
			out.Lk.Pid = fs.ownerOf(h.node, lock, lockOwner(in.Owner))
		}
		return nil
	})
}

func rangeOf(in *fuse.LkIn) unix.Flock_t {
	lock := unix.Flock_t{Type: int16(in.Lk.Typ), Start: int64(in.Lk.Start)}
	if in.Lk.End != math.MaxInt64 {
		lock.Len = int64(in.Lk.End-in.Lk.Start) + 1
	}
	return lock
}

// SetLk is part of fuse.RawFileSystem.
func (fs *FS) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status { return fs.setLock(in, false) }

// SetLkw is part of fuse.RawFileSystem.
func (fs *FS) SetLkw(_ <-chan struct{}, in *fuse.LkIn) fuse.Status { return fs.setLock(in, true) }

func (fs *FS) setLock(in *fuse.LkIn, wait bool) fuse.Status {
	call := fs.Conn.Call(&in.InHeader)
	h, err := fs.hold(call, in.Fh)
	if err != nil {
		return fs.status(err)
	}
	defer h.file.Drop()
	if in.Lk.Typ == unix.F_UNLCK {
		return fs.unlock(call, in, h)
	}
	fs.awaitUnlocks(in)
	var current bool
	take := func(o *op, wait bool) error {
		err := o.lock(in, h, wait)
		current = err == nil && o.revalidate(h)
		return err
	}
	status := fs.as(forNames, h.who, &in.InHeader, func(o *op) error { return take(o, false) })
	if wait && status == fuse.EAGAIN {
		if !fs.countWaiter(in.Uid, 1) {
			return fuse.Status(unix.ENOLCK)
		}
		defer fs.countWaiter(in.Uid, -1)
		status = fs.status(fs.lockWaits.As(call, h.who, func(t *origin.Thread) error {
			return take(&op{FS: fs, call: call, header: &in.InHeader, thread: t, node: h.node}, true)
		}))
	}
	if status.Ok() && !current {
		return fs.status(fs.Outside.Purge(call, fusedev.Span{Node: h.node.id}))
	}
	return status
}

// awaitUnlocks precedes the test of a lock. One ends with its file's close, which the kernel reports
// in the background. It may even have given that open's name as an owner to this one.
func (fs *FS) awaitUnlocks(in *fuse.LkIn) {
	if n := fs.find(fusedev.Node(in.NodeId)); n != nil {
		fs.awaitCloses(fs.Conn.Call(&in.InHeader), n, func(other *handle) bool { return other.id != handleID(in.Fh) && fs.mayLock(other) })
	}
}

// countWaiter changes the count of a user's waits for a lock, unless that would pass a bound.
func (fs *FS) countWaiter(uid uint32, change int) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if change > 0 && (fs.allWaiters == maxWaiters || fs.waiters[uid] == maxWaiters/2) {
		return false
	}
	fs.allWaiters += change
	if fs.waiters[uid] += change; fs.waiters[uid] == 0 {
		delete(fs.waiters, uid)
	}
	return true
}

// mayLock reports whether a handle's release may free a lock. The caller holds mu.
func (fs *FS) mayLock(h *handle) bool {
	for _, l := range h.node.lockers {
		if l.handle == h {
			return true
		}
	}
	return h.ref != 0 && fs.Ledger.Words(h.ref)[wordFlocked].Load() != 0
}

// revalidate follows a lock or a sync, after which a program expects to see all that was
// written before. It reports whether the kernel's pages are still good.
func (o *op) revalidate(h held) bool {
	if h.cache.Writing() {
		o.loseRun(h.node) // the origin may have dropped its pages, or read some
		return false
	}
	since := cache.Now()
	a, err := h.file.Stat("", origin.FromServer)
	if err != nil {
		h.cache.Retire()
		return false
	}
	h.cache.Observe(a.Version(), since)
	h.cache.Used(&h.view)
	o.mu.Lock()
	informed := h.node.told.ctime == a.Version().Ctime && !h.node.told.doubt
	o.mu.Unlock()
	return informed && h.cache.Clean() && h.cache.Unchanged(a.Version())
}

func (fs *FS) unlock(call *fusedev.Call, in *fuse.LkIn, h held) fuse.Status {
	// The next holder must see what was written through a mapping. The origin sends the rest itself.
	if h.cache.Writing() && fs.hasReaders(h.node) {
		if err := fs.Outside.Purge(call, fusedev.Span{Node: h.node.id}); err != nil {
			return fs.status(err)
		}
	}
	return fs.as(forNames, h.who, &in.InHeader, func(o *op) error {
		defer fs.loseRun(h.node) // the origin sends the writes, which others may then overwrite
		return o.lock(in, h, false)
	})
}

// lock takes or frees a lock at the origin. A wait is the origin's own, in its order, and a signal to the caller ends it.
func (o *op) lock(in *fuse.LkIn, h held, wait bool) error {
	var attempt func() error
	if in.LkFlags&fuse.LK_FLOCK != 0 {
		file, err := o.ownFile(h)
		if err != nil {
			return err
		}
		defer file.Drop()
		how := map[uint32]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}[in.Lk.Typ]
		if !wait {
			how |= unix.LOCK_NB
		}
		attempt = func() error { return unix.Flock(int(file.FD), how) }
	} else {
		file, err := o.lockerFor(h, in)
		if err != nil {
			return err
		}
		defer file.Drop()
		if err := o.call.Err(); err != nil && in.Lk.Typ != unix.F_UNLCK {
			return err // the owner is dead, and its close may have come before it had a locker
		}
		command := unix.F_OFD_SETLK
		if wait {
			command = unix.F_OFD_SETLKW
		}
		attempt = func() error { return unix.FcntlFlock(uintptr(file.FD), command, new(rangeOf(in))) }
	}
	if wait {
		return o.thread.Wait(o.call.Signalled(), o.call.Done(), attempt)
	}
	if err := origin.Retry(attempt); !errors.Is(err, unix.EACCES) {
		return err
	}
	return unix.EAGAIN // POSIX allows either for a lock that is taken
}
