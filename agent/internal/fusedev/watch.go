package fusedev

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/task"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const watchEvery = 100 * time.Millisecond

// interrupt notes a signal. The kernel sends one INTERRUPT, for any signal, and
// none for a later SIGKILL. So the call goes on, and the watcher takes over.
func (c *Conn) interrupt(u Unique) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Requests are registered in order, so one that is not here has been answered.
	if call := c.calls[u]; call != nil && !call.slot.interrupted.Swap(true) && call.signalled != nil {
		close(call.signalled)
	}
}

// watch lets callers die whose calls are stuck, and ends the retrievals that nobody waits for. It sleeps while the mount is idle.
func (c *Conn) watch() {
	for {
		select {
		case <-c.ended:
			return
		case <-c.activity:
		}
		for busy := true; busy; {
			if wait.For(c.ended, watchEvery) {
				return
			}
			var suspects []*Call
			suspects, busy = c.sweep()
			for _, call := range suspects {
				if task.Dying(task.ID(call.thread)) {
					call.abandon(unix.EINTR)
				}
			}
			c.failOverdue()
		}
	}
}

// sweep returns the old calls whose callers may be dying, and whether anything is in progress.
func (c *Conn) sweep() (suspects []*Call, busy bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, call := range c.calls {
		// A killed process closes its files after it has taken its signal, so those bring no INTERRUPT.
		call.ticks++
		if call.ticks > 1 && !call.answered.Load() && (call.opcode == opFlush || call.Interrupted()) {
			suspects = append(suspects, call)
		}
	}
	for u, r := range c.retrievals {
		if err := r.ctx.Err(); err != nil {
			c.failRetrieval(u, err)
		}
	}
	return suspects, len(c.calls)+len(c.retrievals) > 0
}

// abandon answers in the handler's place. The handler runs on, and its reply is dropped.
func (call *Call) abandon(errno unix.Errno) {
	if call.answered.CompareAndSwap(false, true) {
		if call.opcode == opLookup {
			errno = KeepEntry
		}
		_ = call.conn.write(errorReply(call.unique, errno)) // fails only if the mount is gone
		call.cancel()
	}
}
