package fusedev

import (
	"context"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// Call is one request in progress. As a context it ends when nobody waits for
// the reply any more: the caller was killed, or the mount is gone.
//
// It serves for the next request in its slot too, so nothing may use it once its After functions have run.
type Call struct {
	// These last, because a derived context may look at them late. A cancelled Call is not used again.
	conn      *Conn
	slot      *slot
	done      chan struct{}
	cancelled atomic.Bool

	callState
}

// callState is the part of a Call that starts afresh with each request.
type callState struct {
	unique Unique
	opcode uint32
	node   Node
	thread uint32
	handle uint64 // of a READ
	alone  bool   // no other call was in progress when it came

	answered atomic.Bool
	// These are guarded by Conn.mu. The channels are made when somebody waits.
	finished, signalled chan struct{}
	ticks               int // seen by the watcher

	// For the handler's goroutine alone.
	head                 [headerSize]byte
	buffer               *buffer.Buffer
	committed, delivered bool
	repeated             bool
	mayRead              bool // see readNext
	before               []func()
	after                []func(delivered bool)
}

// Call returns the state of a request that is being served. It takes the header that the handler was given, or a copy.
func (c *Conn) Call(h *fuse.InHeader) *Call { return c.bySlot[h.Padding] }

func (c *Conn) register(s *slot) *Call {
	// go-fuse gives a handler nothing of ours but a copy of the header, so that carries the slot's number.
	h := s.header()
	h.Padding = c.journal.number(s)
	call := c.bySlot[h.Padding]
	if call == nil {
		call = &Call{conn: c, slot: s, done: make(chan struct{})}
		c.bySlot[h.Padding] = call
	}
	call.unique, call.opcode, call.node, call.thread = Unique(h.Unique), h.Opcode, Node(h.NodeId), h.Pid
	if h.Opcode == opNotifyReply {
		return call // its Unique is ours, not the kernel's
	}
	if h.Opcode == opRead {
		call.handle = (*fuse.ReadIn)(unsafe.Pointer(h)).Fh
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	call.alone = len(c.calls) == 0
	c.calls[call.unique] = call
	if h.Opcode == opRelease {
		c.releases[call] = struct{}{}
		c.releasing.Add(1)
	}
	wait.Wake(c.activity)
	return call
}

// finish ends a call that has been served, and reports whether its goroutine has the lock for reading.
func (c *Conn) finish(call *Call) (locked bool) {
	if !call.delivered && len(call.after) > 0 { // undoing the call may wait for the origin
		c.reading.release(call)
	}
	for _, f := range call.after {
		f(call.delivered)
	}
	locked, committed := c.reading.takeFrom(call), call.committed
	if c.unregister(call) {
		c.bySlot[c.journal.number(call.slot)] = nil
	} else {
		clear(call.after)
		call.callState = callState{after: call.after[:0]}
	}
	c.journal.free(call.slot)
	if committed {
		c.commits.Release(1)
	}
	return locked
}

// unregister reports whether the watcher or another call may still look at the call, so that it must stay as it is.
func (c *Conn) unregister(call *Call) (seen bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.calls[call.unique] == call {
		delete(c.calls, call.unique)
	}
	if call.opcode == opRelease {
		delete(c.releases, call)
		c.releasing.Add(-1)
	}
	if call.finished != nil {
		close(call.finished)
	}
	return call.finished != nil || call.ticks > 0 || call.cancelled.Load()
}

// reply answers the request, unless the watcher has.
func (call *Call) reply(parts ...[]byte) {
	if call.answered.CompareAndSwap(false, true) {
		head := (*fuse.OutHeader)(unsafe.Pointer(&parts[0][0]))
		call.readNext(int(head.Length))
		call.delivered = call.conn.write(parts...) == nil && head.Status == 0
	}
}

func (call *Call) cancel() {
	if call.cancelled.CompareAndSwap(false, true) {
		close(call.done)
	}
}

// Unique names the request. It is the same when a later worker serves it again.
func (call *Call) Unique() Unique { return call.unique }

// Buffer returns the memory of a READ's reply.
func (call *Call) Buffer() *buffer.Buffer { return call.buffer }

// Before adds a function to run once the handler has returned, and before the reply. It may wait.
func (call *Call) Before(f func()) { call.before = append(call.before, f) }

// After adds a function to run after the reply. delivered says whether the kernel took a reply
// of success: if not, it knows nothing of what the handler made. Only then may the function wait.
func (call *Call) After(f func(delivered bool)) { call.after = append(call.after, f) }

// Note is what a handler needs in order to find out whether an earlier worker has carried
// its call out. The zero Note says that it cannot.
type Note [4]uint64

// Commit precedes an action that must not be done twice. If the worker dies between it
// and the reply, the next serves the call with that note; without one, the caller gets
// EIO. During a handover it waits, and the next worker serves the request instead.
func (call *Call) Commit(note Note) {
	if !call.committed {
		_ = call.conn.commits.Acquire(context.Background(), 1) // fails only if its context ends
		call.committed = true
		if call.slot.state.Load() != stateCommitted {
			call.slot.note = note
			call.slot.state.Store(stateCommitted)
		}
	}
}

// Repeated returns the note of a call that an earlier worker has committed.
func (call *Call) Repeated() (Note, bool) { return call.slot.note, call.repeated }

// InDoubt counts a call of which nobody can tell whether it has been carried out, and returns its error.
func (call *Call) InDoubt() error {
	call.conn.doubt(call.slot.header())
	return unix.EIO
}

// Interrupted reports whether the caller has had a signal.
func (call *Call) Interrupted() bool { return call.slot.interrupted.Load() }

// Signalled returns a channel that is closed once Interrupted is true.
func (call *Call) Signalled() <-chan struct{} {
	call.conn.mu.Lock()
	defer call.conn.mu.Unlock()
	if call.signalled == nil {
		call.signalled = make(chan struct{})
		if call.Interrupted() {
			close(call.signalled)
		}
	}
	return call.signalled
}

// Done is part of context.Context. Only a handler that is about to wait calls it, so it lets another goroutine read.
func (call *Call) Done() <-chan struct{} {
	call.conn.reading.release(call)
	return call.done
}

// Err is part of context.Context.
func (call *Call) Err() error {
	if call.cancelled.Load() {
		return context.Canceled
	}
	return nil
}

// Deadline is part of context.Context. Callers wait as long as on a hard mount.
func (*Call) Deadline() (time.Time, bool) { return time.Time{}, false }

// Value is part of context.Context.
func (*Call) Value(any) any { return nil }
