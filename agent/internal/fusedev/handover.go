package fusedev

import (
	"context"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/wait"
)

// A request that crashes each worker fails before the supervisor gives up on all
// mounts: after maxDeaths of them have died within probation of taking it up.
const (
	maxDeaths = 3
	probation = time.Second
)

// Drain waits until no call is in doubt, and keeps it so until Resume, which must come before the next Drain.
func (c *Conn) Drain(ctx context.Context) error {
	if err := c.awaitStuck(ctx); err != nil {
		return err
	}
	err := c.commits.Acquire(ctx, MaxRequests) // later commits queue behind this
	c.drained = err == nil
	return err
}

// awaitStuck waits for the calls in progress that may be sending writes. NFS does
// not let a process end while it does that, so no next worker could start.
func (c *Conn) awaitStuck(ctx context.Context) error {
	var calls []Unique
	c.mu.Lock()
	for _, call := range c.calls {
		if call.opcode != opRead && call.opcode != opSetLockWait {
			calls = append(calls, call.unique)
		}
	}
	c.mu.Unlock()
	for {
		c.mu.Lock()
		calls = slices.DeleteFunc(calls, func(u Unique) bool { return c.calls[u] == nil })
		c.mu.Unlock()
		if len(calls) == 0 {
			return nil
		}
		if wait.For(ctx.Done(), time.Millisecond) {
			return ctx.Err()
		}
	}
}

// Resume undoes Drain, if that has succeeded.
func (c *Conn) Resume() {
	if c.drained {
		c.drained = false
		c.commits.Release(MaxRequests)
	}
}

// Freeze stops all reading and writing of the device, so that the process can
// exit without cutting a copy short, which would fail its request.
func (c *Conn) Freeze() {
	c.frozen.Store(true)
	_ = unix.SetNonblock(c.fd, true) // fails only if the mount is gone
	for deadline := time.Now().Add(time.Second); c.reading.locked.Load() && time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		// A signal restarts the reader's call, which then does not block. Go ignores this one.
		threads, _ := os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = unix.Tgkill(os.Getpid(), id, unix.SIGURG) // the thread may have exited
			}
		}
	}
	c.replies.Lock()
	c.clearDeaths()
}

// Unanswered returns the requests that the last worker left, and that Serve will deal with.
func (c *Conn) Unanswered() map[Unique]bool {
	left := map[Unique]bool{}
	for i := range c.journal.slots {
		if s := &c.journal.slots[i]; s.state.Load() != stateFree && c.waiting(s) {
			left[Unique(s.header().Unique)] = true
		}
	}
	return left
}

// waiting reports whether the kernel waits for a reply to a slot's request. It
// asks by answering an INTERRUPT of that request, which has no other effect.
func (c *Conn) waiting(s *slot) bool {
	switch h := s.header(); h.Opcode {
	case 0, opForget, opBatchForget, opNotifyReply, opInterrupt:
		return false
	default:
		return c.write(errorReply(Unique(h.Unique|1), 0)) == nil
	}
}

// Resumed reports whether an earlier worker has accepted the connection.
func (c *Conn) Resumed() bool { return len(c.journal.savedInit()) > 0 }

// InDoubt returns the calls that have failed because a worker died in them, since the mount was made.
func (c *Conn) InDoubt() uint64 { return c.inDoubt.Load() }

// replay serves what the last worker left in the journal.
func (c *Conn) replay() {
	if init := c.journal.savedInit(); len(init) > 0 {
		// go-fuse must learn what was agreed. The kernel has had its reply.
		c.server.HandleRequest([][]byte{init}, [][]byte{make([]byte, smallReply)})
	}
	var (
		calls      []*Call
		interrupts []*slot
	)
	c.inDoubt.Store(c.journal.head.inDoubt.Load())
	for i := range c.journal.slots {
		s := &c.journal.slots[i]
		state, h := s.state.Load(), s.header()
		switch waiting := state != stateFree && c.waiting(s); {
		case state == stateFree:
			continue
		case h.Opcode == opInterrupt:
			interrupts = append(interrupts, s)
			continue
		case waiting && c.calls[Unique(h.Unique)] != nil: // see journal.start
		case waiting && (state != stateCommitted || s.note != Note{}) && s.deaths.Add(1) <= maxDeaths:
			s.state.CompareAndSwap(stateReading, stateStarted)
			call := c.register(s)
			call.repeated = state == stateCommitted
			calls = append(calls, call)
			continue
		case waiting:
			c.doubt(h)
			_ = c.write(errorReply(Unique(h.Unique), unix.EIO)) // fails only if the mount is gone
		case state == stateReading && h.Opcode == opWrite:
			// The kill cut the kernel's copy short, and the kernel has failed the call itself.
			c.doubt(h)
		}
		// A FORGET is dropped: applying it twice could free a node that the kernel still uses.
		c.journal.free(s)
	}
	for _, s := range interrupts {
		c.accept(s)
	}
	for _, call := range calls {
		c.tasks.Go(func() {
			c.serve(call)
			c.finish(call)
		})
	}
	c.tasks.Go(func() {
		if !wait.For(c.ended, probation) {
			c.clearDeaths()
		}
	})
}

func (c *Conn) doubt(h *fuse.InHeader) {
	c.journal.head.inDoubt.Add(1)
	c.inDoubt.Add(1)
	c.log.Warn("a call was in doubt when the worker died; its caller gets EIO", "opcode", h.Opcode, "pid", h.Pid)
}

// clearDeaths takes note that the calls in progress have not ended this worker.
func (c *Conn) clearDeaths() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, call := range c.calls {
		call.slot.deaths.Store(0)
	}
}
