package mount

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// After an ESTALE from OPEN the kernel looks the path up again and sends a
// second OPEN. A second ESTALE would reach the program. So the file that the
// first one opened is pinned, and answers both, however fast the name changes.
// If it opened none, or was a READLINK, then what the lookup finds is held instead.

const (
	// A thread that was killed, or whose second try failed on the way, sends no second OPEN.
	// retryLasts is the time after which that is checked.
	retryLasts    = 5 * time.Second
	targetFollows = 200 * time.Millisecond
	staleTries    = 8
)

// retry is a thread's open that is between its two tries. FS.mu guards it.
type retry struct {
	ref   ledger.Ref
	timer *time.Timer
	// node is that of the first try, and then the one that the lookup has given.
	node   fusedev.Node
	places []place            // of the first try's node; if it has lost them, any name may be the one
	pin    *opened            // nil if the name led nowhere
	held   *origin.Descriptor // an O_PATH one, or nil
	flags  int
	who    *origin.Cred
	// call is the system call that makes both tries, or empty if that is unknown.
	call task.Call
	// followed says that the second try has passed through a symlink, and that its target's lookup is to come.
	followed bool
	// inherited says that an earlier worker saw the first try, and perhaps the lookup.
	inherited bool
}

// askRetry takes over found, which may be nil, and returns errRetry.
func (o *op) askRetry(n *node, found *opened, flags int) error {
	thread := task.ID(o.header.Pid)
	r := &retry{node: n.id, pin: found, flags: flags, who: o.thread.Who(), call: o.systemCall()}
	var err error
	if r.ref, err = ledger.Put(o.Ledger, retryRecord{thread, o.call.Unique(), n.id}, [4]uint64{}); err != nil {
		r.unpin()
		return err
	}
	o.dropRetry()
	o.mu.Lock()
	defer o.mu.Unlock()
	r.places = n.places
	o.await(thread, r)
	return errRetry
}

// await needs mu held.
func (fs *FS) await(thread task.ID, r *retry) {
	fs.retries[thread] = r
	r.timer = time.AfterFunc(retryLasts, func() { fs.expire(thread, r) })
}

// expire ends a retry, unless its thread is still on the way: any lookup can wait for as long as a server does.
func (fs *FS) expire(thread task.ID, r *retry) {
	if !task.Opening(thread, r.call) {
		fs.removeRetry(thread, r).unpin()
		return
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.retries[thread] == r {
		r.timer.Reset(retryLasts)
	}
}

// removeRetry removes and returns a thread's retry: any if which is nil, else only that one.
func (fs *FS) removeRetry(thread task.ID, which *retry) *retry {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	r := fs.retries[thread]
	if r == nil || which != nil && r != which {
		return nil
	}
	delete(fs.retries, thread)
	r.timer.Stop()
	fs.Ledger.Delete(r.ref)
	return r
}

// claimRetry removes and returns the caller's retry, and reports whether this OPEN is its second try. If so,
// the record stays until the reply, so that a worker which serves the OPEN again knows that too.
func (o *op) claimRetry(n *node) (r *retry, second bool) {
	thread := task.ID(o.header.Pid)
	o.mu.Lock()
	defer o.mu.Unlock()
	if r = o.retries[thread]; r == nil {
		return nil, false
	}
	delete(o.retries, thread)
	r.timer.Stop()
	if r.node != n.id && !r.inherited {
		o.Ledger.Delete(r.ref)
		return r, false
	}
	o.Ledger.Words(r.ref)[wordSecondTry].Store(uint64(o.call.Unique()))
	o.call.After(func(bool) { o.Ledger.Delete(r.ref) })
	return r, true
}

func (r *retry) unpin() {
	if r != nil && r.pin != nil {
		r.pin.fd.Drop()
	}
	if r != nil && r.held != nil {
		r.held.Drop()
	}
}

// dropAbandonedRetry ends the caller's retry if its open has ended without a second try, and this is a later call.
func (o *op) dropAbandonedRetry() {
	thread := task.ID(o.header.Pid)
	o.mu.Lock()
	r := o.retries[thread]
	o.mu.Unlock()
	if r == nil || r.call == "" {
		return
	}
	if now := o.systemCall(); now != "" && now != r.call {
		o.removeRetry(thread, r).unpin()
	}
}

func (o *op) dropRetry() { o.removeRetry(task.ID(o.header.Pid), nil).unpin() }

// sight looks at a name. If the caller is between the tries of an open of it,
// it returns that retry, and shows the pinned file if there is one.
func (o *op) sight(dir origin.FD, at place, freshness origin.Freshness) (s sighting, between *retry, err error) {
	s = sighting{at: at, since: cache.Now()}
	o.dropAbandonedRetry()
	o.mu.Lock()
	r := o.retries[task.ID(o.header.Pid)]
	var pin *origin.Descriptor
	if r != nil && r.pin != nil && r.pin.at == at && r.who.Equal(o.thread.Who()) {
		pin = r.pin.fd.Hold()
	} else if r != nil && len(r.places) > 0 && !slices.Contains(r.places, at) {
		r = nil
	}
	followed := r != nil && r.followed
	o.mu.Unlock()
	if pin != nil {
		s.handle = o.node.system.handle(pin.FD, "")
		s.attr, err = pin.Stat("", origin.Cached)
		if pin.Drop(); err == nil {
			return s, r, nil
		}
	}
	if freshness != origin.Cached {
		// NFS trusts its cached names for as long as it believes the directory to be unchanged.
		if _, err := dir.Stat("", freshness); err != nil {
			return s, r, err
		}
	}
	// The origin too gives ESTALE if the name is replaced at the wrong instant. That would use up the kernel's one retry.
	for range staleTries {
		if r == nil || followed {
			s, err = o.look(dir, at, freshness)
		} else {
			s, err = o.holdFor(r, dir, at)
		}
		if !errors.Is(err, unix.ESTALE) {
			break
		}
	}
	return s, r, err
}

func (o *op) holdFor(r *retry, dir origin.FD, at place) (s sighting, err error) {
	s = sighting{at: at, since: cache.Now()}
	fd, err := dir.Open(at.name, unix.O_PATH, 0)
	if err != nil {
		return s, err
	}
	if s.attr, err = fd.Stat("", origin.Cached); s.attr.Device() == o.node.system.device {
		s.handle = o.node.system.handle(fd, "")
	}
	held := origin.NewDescriptor(fd)
	o.mu.Lock()
	if o.retries[task.ID(o.header.Pid)] == r {
		r.held, held = held, r.held
	}
	o.mu.Unlock()
	if held != nil {
		held.Drop()
	}
	return s, err
}

// reachLink is reach for the op's node, which is a symlink that the kernel may be following for an open.
func (o *op) reachLink(do func(origin.FD) error) error {
	thread := task.ID(o.header.Pid)
	o.mu.Lock()
	r := o.retries[thread]
	var held *origin.Descriptor
	// Any other symlink is on the way to the name that the retry is for.
	if r != nil && r.node == o.node.id && r.held != nil {
		held, r.held = r.held, nil
		// The kernel has no further try for the target's OPEN, which comes at once if at all.
		r.followed, r.places = true, nil
		r.timer.Reset(targetFollows)
	}
	o.mu.Unlock()
	if held != nil {
		defer held.Drop()
		return do(held.FD)
	}
	err := o.reach(o.node, do)
	if errors.Is(err, errRetry) || errors.Is(err, unix.ESTALE) {
		return o.askRetry(o.node, nil, 0)
	}
	return err
}

func (o *op) resolve(r *retry, n *node) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r.node = n.id
}

// takeRetry reports whether this is an open's second try, and returns its pinned file if that is the node's.
func (o *op) takeRetry(n *node, flags int) (found *opened, second bool) {
	o.dropAbandonedRetry()
	r, second := o.claimRetry(n)
	if r == nil {
		return nil, false
	}
	if r.node == n.id && r.held != nil {
		defer r.unpin()
		since := cache.Now()
		if fd, err := r.held.Reopen(flags & passedFlags); err == nil {
			found, _ = n.system.describe(fd, place{}, since, o.thread.Who(), origin.FromServer) // without it, the name is tried
		}
		return found, true
	}
	if !second || r.pin == nil || r.flags != flags || !r.who.Equal(o.thread.Who()) || !n.fits(&r.pin.sighting) {
		r.unpin()
		return nil, second
	}
	// Close-to-open must hold even if this is not the second try after all, but a later open.
	since := cache.Now()
	a, err := r.pin.fd.Stat("", origin.FromServer)
	if err == nil {
		r.pin.attr, r.pin.since = a, since
		return r.pin, true
	}
	// The pinned file has been deleted too. The open stands, as on NFS, and its reads will fail.
	if w := o.witness(n); w != nil {
		defer w.Drop()
		if alive(w.FD) { // the node is a newer file's by now
			r.unpin()
			return nil, true
		}
	}
	o.detach(n)
	return r.pin, true
}
