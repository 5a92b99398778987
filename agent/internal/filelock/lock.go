package filelock

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	// maxWaiters bounds the waits for a lock, each of which takes a thread. It leaves the connection room
	// for the unlock that they wait for. One user may have half.
	maxWaiters = fusedev.MaxRequests / 2
	// maxSuspects bounds the calls that it takes to name the owner of a lock.
	maxSuspects = 8
)

// Request is a lock that a program takes, frees or asks about.
type Request struct {
	Owner   Owner
	Process uint32
	// Flock says that the call is flock, for which only the range's Type counts.
	Flock bool
	Range unix.Flock_t
}

// Caller is the request of a program that may wait for a lock.
type Caller interface {
	context.Context
	// Signalled returns a channel that is closed once the program has had a signal.
	Signalled() <-chan struct{}
}

// Set takes or frees a lock, or fails with EAGAIN. The thread must be the opener's.
func (t *Table) Set(ctx context.Context, open openfile.Held, r Request) error {
	err := t.attempt(ctx, open, r, false, origin.Retry)
	if errors.Is(err, unix.EACCES) {
		return unix.EAGAIN // POSIX allows either for a lock that is taken
	}
	return err
}

// Wait takes a lock for a user, and then runs taken as the opener. The wait is the origin's own, in its order, and a signal ends it.
func (t *Table) Wait(call Caller, uid uint32, open openfile.Held, r Request, taken func()) error {
	if !t.waiters.add(uid, 1) {
		return unix.ENOLCK
	}
	defer t.waiters.add(uid, -1)
	return t.waiters.gate.As(call, open.Who, func(thread *origin.Thread) error {
		err := t.attempt(call, open, r, true, func(lock func() error) error { return thread.Wait(call.Signalled(), call.Done(), lock) })
		if err == nil {
			taken()
		}
		return err
	})
}

var flockOperations = map[int16]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}

// attempt has run make the system call for a request.
func (t *Table) attempt(ctx context.Context, open openfile.Held, r Request, wait bool, run func(func() error) error) error {
	command, noWait := unix.F_OFD_SETLK, unix.LOCK_NB
	if wait {
		command, noWait = unix.F_OFD_SETLKW, 0
	}
	if r.Flock {
		own, err := open.Unshare()
		if err != nil {
			return err
		}
		defer own.Drop()
		return run(func() error { return unix.Flock(int(own.FD), flockOperations[r.Range.Type]|noWait) })
	}
	d, err := t.descriptor(open, r)
	if err != nil {
		return err
	}
	defer d.Drop()
	if err := ctx.Err(); err != nil && r.Range.Type != unix.F_UNLCK {
		return err // the owner is dead, and its close may have come before it had a holder
	}
	return run(func() error { return unix.FcntlFlock(uintptr(d.FD), command, &r.Range) })
}

// Test returns the lock that stands in the way of a request, as F_GETLK does. The thread must be the opener's.
func (t *Table) Test(open openfile.Held, r Request) (unix.Flock_t, error) {
	d, err := t.descriptor(open, r)
	if err != nil {
		return unix.Flock_t{}, err
	}
	defer d.Drop()
	lock := r.Range
	err = origin.Retry(func() error { return unix.FcntlFlock(uintptr(d.FD), unix.F_OFD_GETLK, &lock) })
	lock.Pid = 0
	if err == nil && lock.Type != unix.F_UNLCK {
		lock.Pid = int32(t.processOf(open.Inode, lock, r.Owner))
	}
	return lock, err
}

// processOf returns the process on this node that holds a lock, or 0. Only its own description does not see the lock.
func (t *Table) processOf(n *inode.Inode, lock unix.Flock_t, asker Owner) (process uint32) {
	var suspects []holder
	s := t.lock(n)
	for _, h := range s.Value[n] {
		if h.Owner != asker && h.Process != 0 && !h.ending && len(suspects) < maxSuspects {
			h.at.Hold()
			suspects = append(suspects, *h)
		}
	}
	s.Unlock()
	for _, h := range suspects {
		seen := unix.Flock_t{Type: unix.F_WRLCK, Start: lock.Start, Len: lock.Len}
		if process == 0 && unix.FcntlFlock(uintptr(h.at.FD), unix.F_OFD_GETLK, &seen) == nil && (seen.Type != lock.Type || seen.Start != lock.Start || seen.Len != lock.Len) {
			process = h.Process
		}
		h.at.Drop()
	}
	return process
}

// waiters are the threads that wait for a lock.
type waiters struct {
	gate *origin.Gate

	mu     sync.Mutex // guards the counts; nothing is called under it
	all    int
	byUser map[uint32]int
}

// add changes the count of a user's waits, unless that would pass a bound.
func (w *waiters) add(uid uint32, change int) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if change > 0 && (w.all == maxWaiters || w.byUser[uid] == maxWaiters/2) {
		return false
	}
	w.all += change
	w.byUser[uid] += change
	if w.byUser[uid] == 0 {
		delete(w.byUser, uid)
	}
	return true
}
