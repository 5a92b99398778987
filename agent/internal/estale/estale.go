// Package estale sees an open through its two tries.
//
// After an ESTALE from OPEN the kernel looks the path up again and sends a
// second OPEN. A second ESTALE would reach the program. So the file that the
// first one opened is pinned, and answers both, however fast the name changes.
// If it opened none, or was a READLINK, then what the lookup finds is held instead.
package estale

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

const (
	// A thread that was killed, or whose second try failed on the way, sends no second OPEN.
	// retryLasts is the time after which that is checked.
	retryLasts    = 5 * time.Second
	targetFollows = 200 * time.Millisecond
	staleTries    = 8
)

// Call is a FUSE request.
type Call interface {
	Unique() fusedev.Unique
	// After adds a function to run after the reply.
	After(func(delivered bool))
}

// Request is a call while it acts on the origin.
type Request struct {
	Call   Call
	Caller task.ID
	Thread *origin.Thread
}

// Table is one mount's opens that are between their tries, by thread.
type Table struct {
	ledger  *ledger.Ledger
	retries *xsync.Map[task.ID, *Retry]
}

// Retry is a thread's open that is between its two tries.
type Retry struct {
	ref   ledger.Ref
	pin   *inode.Opened // nil if the name led nowhere
	flags int
	who   *origin.Cred
	// call is the system call that makes both tries, or empty if that is unknown.
	call task.Call
	// inherited says that an earlier worker saw the first try, and perhaps the lookup.
	inherited bool

	// mu guards the rest until the retry has ended. Then all belongs to whoever has ended it.
	mu    sync.Mutex
	ended bool
	timer *time.Timer
	// inode is that of the first try, and then the one that the lookup has given.
	inode inode.ID
	names []inode.Name       // of the first try's inode; if it has lost them, any name may be the one
	held  *origin.Descriptor // an O_PATH one, or nil
	// followed says that the second try has passed through a symlink, and that its target's lookup is to come.
	followed bool
}

// record is what the next worker resumes a retry from.
type record struct {
	Thread  task.ID        `cbor:"1,keyasint"`
	Request fusedev.Unique `cbor:"2,keyasint"`
	Inode   inode.ID       `cbor:"3,keyasint"`
}

func (record) Kind() ledger.Kind { return ledger.KindRetry }

// wordSecondTry is the second OPEN's Unique once that has come.
const wordSecondTry = 0

// New returns the table, with the retries that the ledger holds and the kernel has heard of.
func New(l *ledger.Ledger, unanswered map[fusedev.Unique]bool) (*Table, error) {
	t := &Table{l, xsync.NewMap[task.ID, *Retry]()}
	return t, ledger.Each(l, func(ref ledger.Ref, r record) {
		second := fusedev.Unique(l.Words(ref)[wordSecondTry].Load())
		if unanswered[r.Request] || second != 0 && !unanswered[second] || t.Pending(r.Thread) {
			l.Delete(ref)
		} else {
			t.add(r.Thread, &Retry{ref: ref, inode: r.Inode, inherited: true})
		}
	})
}

// Close frees what is left when the mount is gone.
func (t *Table) Close() {
	for thread := range t.retries.All() {
		t.Drop(thread)
	}
}

// Pending reports whether a thread is between two tries.
func (t *Table) Pending(thread task.ID) bool { return t.get(thread) != nil }

func (t *Table) get(thread task.ID) *Retry {
	r, _ := t.retries.Load(thread)
	return r
}

// Ask has the kernel try again, by returning inode.ErrStale. It takes over found, which may be nil.
func (t *Table) Ask(q Request, n *inode.Inode, found *inode.Opened, flags int) (err error) {
	r := &Retry{inode: n.ID, names: slices.Collect(n.Names()), pin: found, flags: flags, who: q.Thread.Who(), call: q.Thread.SystemCall(q.Caller)}
	if r.ref, err = ledger.Put(t.ledger, record{q.Caller, q.Call.Unique(), n.ID}, [4]uint64{}); err != nil {
		found.Close()
		return err
	}
	t.Drop(q.Caller)
	t.add(q.Caller, r)
	return inode.ErrStale
}

func (t *Table) add(thread task.ID, r *Retry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	t.retries.Store(thread, r)
	r.timer = time.AfterFunc(retryLasts, func() {
		if task.Opening(thread, r.call) { // any lookup can wait for as long as a server does
			r.update(func() { r.timer.Reset(retryLasts) })
		} else {
			t.drop(thread, r)
		}
	})
}

// update runs change under mu, and reports that it has, unless the retry is nil or has ended.
func (r *Retry) update(change func()) bool {
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ended {
		return false
	}
	change()
	return true
}

// end takes a retry out of the table. It runs within update.
func (t *Table) end(thread task.ID, r *Retry) {
	r.ended = true
	r.timer.Stop()
	t.retries.Delete(thread)
}

// Drop ends a thread's retry, if it has one.
func (t *Table) Drop(thread task.ID) { t.drop(thread, t.get(thread)) }

func (t *Table) drop(thread task.ID, r *Retry) {
	dropped := r.update(func() {
		t.ledger.Delete(r.ref) // first, for Close waits only for those in the table, and then the ledger goes
		t.end(thread, r)
	})
	if dropped {
		r.close()
	}
}

func (r *Retry) close() {
	r.pin.Close()
	if r.held != nil {
		r.held.Drop()
	}
}

// current returns the caller's retry, or nil. It drops one whose open has ended without a second try.
func (t *Table) current(q Request) *Retry {
	r := t.get(q.Caller)
	if r != nil && r.call != "" {
		if now := q.Thread.SystemCall(q.Caller); now != "" && now != r.call {
			t.drop(q.Caller, r)
			return nil
		}
	}
	return r
}

// Look is inode.Inode.Look. If the caller is between the tries of an open of the name, it shows
// the pinned file if there is one, and returns that retry for Resolve.
func (t *Table) Look(q Request, dir *inode.Inode, fd origin.FD, base string, freshness origin.Freshness) (f inode.Found, r *Retry, err error) {
	var (
		name           = dir.Child(base)
		pin            *origin.Descriptor
		ours, followed bool
	)
	r = t.current(q)
	r.update(func() {
		if r.pin != nil && r.pin.Name == name && r.who.Equal(q.Thread.Who()) {
			pin = r.pin.Hold()
		}
		ours, followed = pin != nil || len(r.names) == 0 || slices.Contains(r.names, name), r.followed
	})
	if !ours {
		r = nil
	}
	if pin != nil {
		f, err = dir.Describe(pin.FD, "", origin.Cached)
		f.Name = name
		pin.Drop()
		if err == nil {
			return f, r, nil
		}
	}
	if freshness != origin.Cached {
		// NFS trusts its cached names for as long as it believes the directory to be unchanged.
		if _, err := fd.Stat("", freshness); err != nil {
			return f, r, err
		}
	}
	// The origin too gives ESTALE if the name is replaced at the wrong instant. That would use up the kernel's one retry.
	for range staleTries {
		if r == nil || followed {
			f, err = dir.Look(fd, base, freshness)
		} else {
			f, err = r.hold(dir, fd, base)
		}
		if !errors.Is(err, unix.ESTALE) {
			break
		}
	}
	return f, r, err
}

// hold keeps what is at a name for the second try.
func (r *Retry) hold(dir *inode.Inode, fd origin.FD, base string) (inode.Found, error) {
	since := cache.Now()
	path, err := fd.Open(base, unix.O_PATH, 0)
	if err != nil {
		return inode.Found{}, err
	}
	f, err := dir.Describe(path, "", origin.Cached)
	f.Name, f.Since = dir.Child(base), since
	held := origin.NewDescriptor(path)
	r.update(func() { r.held, held = held, r.held })
	if held != nil {
		held.Drop()
	}
	return f, err
}

// Resolve takes note of the inode that the lookup has given. r may be nil.
func (r *Retry) Resolve(n *inode.Inode) { r.update(func() { r.inode = n.ID }) }

// ReachLink is inode.Inode.Reach for a symlink that the kernel may be following for an open.
func (t *Table) ReachLink(q Request, n *inode.Inode, do func(origin.FD) error) error {
	var held *origin.Descriptor
	r := t.get(q.Caller)
	r.update(func() {
		// Any other symlink is on the way to the name that the retry is for.
		if r.inode == n.ID && r.held != nil {
			held, r.held = r.held, nil
			// The kernel has no further try for the target's OPEN, which comes at once if at all.
			r.followed, r.names = true, nil
			r.timer.Reset(targetFollows)
		}
	})
	if held != nil {
		defer held.Drop()
		return do(held.FD)
	}
	err := n.Reach(q.Thread, do)
	if errors.Is(err, inode.ErrStale) || errors.Is(err, unix.ESTALE) {
		return t.Ask(q, n, nil, 0)
	}
	return err
}

// Take reports whether an OPEN is a second try, and returns its pinned file if that is the inode's.
func (t *Table) Take(q Request, n *inode.Inode, flags int) (found *inode.Opened, second bool) {
	r := t.current(q)
	if !r.update(func() { t.end(q.Caller, r) }) {
		return nil, false
	}
	defer r.close()
	if r.inode != n.ID && !r.inherited {
		t.ledger.Delete(r.ref)
		return nil, false
	}
	// The record stays until the reply, so that a worker which serves this OPEN again knows it for the second too.
	t.ledger.Words(r.ref)[wordSecondTry].Store(uint64(q.Call.Unique()))
	q.Call.After(func(bool) { t.ledger.Delete(r.ref) })
	if r.inode == n.ID && r.held != nil {
		found, _ = n.OpenThrough(q.Thread, r.held.FD, flags) // without it, the name is tried
		return found, true
	}
	if r.pin == nil || r.flags != flags || !r.who.Equal(q.Thread.Who()) || !n.MayBe(&r.pin.Found) {
		return nil, true
	}
	// Close-to-open must hold even if this is not the second try after all, but a later open.
	since := cache.Now()
	if a, err := r.pin.Stat("", origin.FromServer); err == nil {
		r.pin.Attr, r.pin.Since = a, since
	} else if _, alive := n.Alive(); alive { // the inode is a newer file's by now
		return nil, true
	} else { // the pinned file has been deleted too; the open stands, as on NFS, and its reads will fail
		n.MarkStale()
	}
	found, r.pin = r.pin, nil
	return found, true
}
