package mount

import (
	"cmp"

	"golang.org/x/sys/unix"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// lockOwner is the kernel's name for a process, or for an open file, that takes fcntl locks.
type lockOwner uint64

// locker holds one owner's fcntl locks on one file. The agent is a single
// process, so each owner needs an open file description of its own at the origin.
type locker struct {
	owner    lockOwner
	handle   *handle // through which the owner first locked
	file     *origin.File
	borrowed bool
	ref      ledger.Ref
	process  uint32
}

// lockerFor returns the descriptor for an owner's locks, which the caller must drop.
func (o *op) lockerFor(h held, in *fuse.LkIn) (*origin.Descriptor, error) {
	owner := lockOwner(in.Owner)
	o.mu.Lock()
	if l := h.node.lockers[owner]; l != nil {
		defer o.mu.Unlock()
		l.process = cmp.Or(in.Lk.Pid, l.process) // the kernel names none when it only asks
		return l.file.Hold(), nil
	}
	o.mu.Unlock()

	if o.afford(h.who.UID) != nil {
		return nil, unix.ENOLCK
	}
	// The owner may go on to take the other kind of lock through another open.
	fd, err := h.file.Reopen(unix.O_RDWR)
	if mode := h.flags & unix.O_ACCMODE; err != nil && mode != unix.O_RDWR {
		fd, err = h.file.Reopen(mode)
	}
	rec := lockerRecord{Handle: h.id, Owner: owner, Process: in.Lk.Pid}
	if err != nil {
		// The opener has lost the right to open the file. One owner can still use the open itself.
		own, err := o.ownFile(h)
		if err != nil {
			return nil, err
		}
		duplicate, err := unix.Dup(int(own.FD))
		if own.Drop(); err != nil {
			return nil, err
		}
		fd, rec.Borrowed = origin.FD(duplicate), true
	}
	rec.FD = o.keep(fd)

	file, kept, err := o.keepLocker(h.handle, rec, fd)
	if !kept {
		fd.Close()
	}
	return file, err
}

func (fs *FS) keepLocker(h *handle, rec lockerRecord, fd origin.FD) (file *origin.Descriptor, kept bool, err error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if l := h.node.lockers[rec.Owner]; l != nil { // another of the owner's threads was first
		return l.file.Hold(), false, nil
	}
	if h.ref == 0 || rec.Borrowed && h.borrowed {
		return nil, false, unix.ENOLCK
	}
	ref, err := ledger.Put(fs.Ledger, rec, [4]uint64{})
	if err != nil {
		return nil, false, err
	}
	return fs.addLocker(h, rec, ref, fd).file.Hold(), true, nil
}

// addLocker needs mu held.
func (fs *FS) addLocker(h *handle, rec lockerRecord, ref ledger.Ref, fd origin.FD) *locker {
	l := &locker{rec.Owner, h, fs.newFile(fd, h.who), rec.Borrowed, ref, rec.Process}
	if h.node.lockers == nil {
		h.node.lockers = map[lockOwner]*locker{}
	}
	h.node.lockers[l.owner] = l
	h.borrowed = h.borrowed || l.borrowed
	return l
}

// fileForWrites returns the description that holds a handle's fcntl locks, or else
// its own. If the server takes a lock away, NFS fails the writes through that one alone.
// The caller must drop it.
func (fs *FS) fileForWrites(h held) *origin.File {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	file := h.file
	for _, l := range h.node.lockers {
		if l.handle == h.handle && !l.borrowed {
			file = l.file
		}
	}
	file.Hold()
	return file
}

// dropLockers frees the locks of the chosen owners. It calls the origin.
func (fs *FS) dropLockers(n *node, chosen func(*locker) bool) {
	var dropped []*locker
	fs.mu.Lock()
	for _, l := range n.lockers {
		if chosen(l) {
			dropped = append(dropped, l)
			delete(n.lockers, l.owner)
		}
	}
	fs.mu.Unlock()
	for _, l := range dropped {
		// Closing would not end the locks of a borrowed description. If this fails, it is the next best thing.
		_ = unix.FcntlFlock(uintptr(l.file.FD), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
		fs.mu.Lock()
		fs.Ledger.Delete(l.ref)
		l.handle.borrowed = l.handle.borrowed && !l.borrowed
		fs.mu.Unlock()
		l.file.Drop()
	}
}

// maxSuspects bounds the calls that it takes to name the owner of a lock.
const maxSuspects = 8

// ownerOf returns the process on this node that holds a lock, or 0. Only its own description does not see the lock.
func (fs *FS) ownerOf(n *node, lock unix.Flock_t, asker lockOwner) (process uint32) {
	var suspects []locker
	fs.mu.Lock()
	for _, l := range n.lockers {
		if l.owner != asker && l.process != 0 && len(suspects) < maxSuspects {
			l.file.Hold()
			suspects = append(suspects, *l)
		}
	}
	fs.mu.Unlock()
	for _, l := range suspects {
		seen := unix.Flock_t{Type: unix.F_WRLCK, Start: lock.Start, Len: lock.Len}
		if process == 0 && unix.FcntlFlock(uintptr(l.file.FD), unix.F_OFD_GETLK, &seen) == nil && (seen.Type != lock.Type || seen.Start != lock.Start || seen.Len != lock.Len) {
			process = l.process
		}
		l.file.Drop()
	}
	return process
}
