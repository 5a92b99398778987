package fusedev

import (
	"context"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
)

// Call is one request in progress. As a context it ends when nobody waits for
// the reply any more: the caller was killed, or the mount is gone.
type Call struct {
	conn   *Conn
	slot   *slot
	unique Unique
	opcode uint32
	node   Node
	thread uint32
	handle uint64 // of a READ
	head   [headerSize]byte
	buffer *buffer.Buffer

	done      chan struct{}
	cancelled atomic.Bool
	answered  atomic.Bool
	// These are guarded by Conn.mu. The channels are made when somebody waits.
	finished, signalled chan struct{}
	ticks               int // seen by the watcher

	// For the handler's goroutine alone.
	committed, delivered bool
	repeated             bool
	mayRead, hasTurn     bool // see readNext
	before               []func()
	after                func(delivered bool)
}

func (c *Conn) register(s *slot) *Call {
	h := s.header()
	call := &Call{
		conn: c, slot: s, unique: Unique(h.Unique), opcode: h.Opcode, node: Node(h.NodeId), thread: h.Pid,
		done: make(chan struct{}),
	}
	if h.Opcode == opNotifyReply {
		return call // its Unique is ours, not the kernel's
	}
	if h.Opcode == opRead {
		call.handle = (*fuse.ReadIn)(unsafe.Pointer(h)).Fh
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.calls[call.unique] = call
	if h.Opcode == opRelease {
		c.releases[call] = struct{}{}
	}
	select {
	case c.activity <- struct{}{}:
	default:
	}
	return call
}

func (c *Conn) finish(call *Call) {
	if call.after != nil {
		if call.hasTurn && !call.delivered { // undoing the call may wait for the origin
			call.hasTurn = false
			c.turn.leave()
		}
		call.after(call.delivered)
	}
	c.mu.Lock()
	if c.calls[call.unique] == call {
		delete(c.calls, call.unique)
	}
	delete(c.releases, call)
	if call.finished != nil {
		close(call.finished)
	}
	c.mu.Unlock()
	c.journal.free(call.slot)
	if call.committed {
		c.commits.leave()
	}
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
func (call *Call) After(f func(delivered bool)) {
	if earlier := call.after; earlier != nil {
		call.after = func(delivered bool) { earlier(delivered); f(delivered) }
	} else {
		call.after = f
	}
}

// Note is what a handler needs in order to find out whether an earlier worker has carried
// its call out. The zero Note says that it cannot.
type Note [4]uint64

// Commit precedes an action that must not be done twice. If the worker dies between it
// and the reply, the next serves the call with that note; without one, the caller gets
// EIO. During a handover it waits, and the next worker serves the request instead.
func (call *Call) Commit(note Note) {
	if !call.committed {
		call.conn.commits.enter()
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
		if call.signalled = make(chan struct{}); call.Interrupted() {
			close(call.signalled)
		}
	}
	return call.signalled
}

// Done is part of context.Context.
func (call *Call) Done() <-chan struct{} { return call.done }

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
