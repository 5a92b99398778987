package fusedev

import (
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/stack"
)

// turn is the right to read the device. While nobody has it, a spare goroutine
// waits for a request. So no request waits for a handler, and yet a program that
// makes one call after the other is served by one thread, which wakes no other.
type turn struct {
	taken         atomic.Bool
	device, epoll int
}

func (t *turn) open(device int) (err error) {
	t.device = device
	if t.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return fmt.Errorf("watch /dev/fuse: %w", err)
	}
	if err := unix.EpollCtl(t.epoll, unix.EPOLL_CTL_ADD, device, &unix.EpollEvent{Events: unix.EPOLLONESHOT}); err != nil {
		return errors.Join(fmt.Errorf("watch /dev/fuse: %w", err), t.close())
	}
	return nil
}

func (t *turn) close() error { return unix.Close(t.epoll) }

// take reports whether the caller has got the turn.
func (t *turn) take() bool {
	if !t.taken.CompareAndSwap(false, true) {
		return false
	}
	t.watch(0)
	return true
}

// leave has the spare woken by the next request, or by the end of the mount.
func (t *turn) leave() {
	t.taken.Store(false)
	t.watch(unix.EPOLLIN)
}

func (t *turn) watch(events uint32) {
	if err := unix.EpollCtl(t.epoll, unix.EPOLL_CTL_MOD, t.device, &unix.EpollEvent{Events: events | unix.EPOLLONESHOT}); err != nil {
		panic(fmt.Errorf("watch /dev/fuse: %w", err)) // callers would hang
	}
}

// await returns when a request may be waiting for a reader.
func (t *turn) await() {
	var events [1]unix.EpollEvent
	if _, err := unix.EpollWait(t.epoll, events[:], -1); err != nil && !errors.Is(err, unix.EINTR) {
		panic(fmt.Errorf("watch /dev/fuse: %w", err))
	}
}

// standBy is the spare. When it is needed, it starts the next.
func (c *Conn) standBy() {
	stack.Grow()
	for !c.frozen.Load() {
		if c.turn.await(); c.turn.take() {
			c.tasks.Go(c.standBy)
			c.work()
			return
		}
	}
}

// work reads and serves requests for as long as no other goroutine is reading. The caller has the turn.
func (c *Conn) work() {
	for {
		call, err := c.next()
		if err != nil {
			c.end(err)
		}
		if c.turn.leave(); call == nil {
			return
		}
		call.mayRead = true
		if c.serve(call); !call.hasTurn && !c.turn.take() {
			return
		}
	}
}

// maxPrompt is the largest reply that requests may wait for.
const maxPrompt = 32 << 10

// readNext takes the turn just before a reply, which the caller's next request will follow at once.
func (call *Call) readNext(length int) {
	// The end of a RELEASE or of a write-back may make the kernel wait for a request of its own.
	if call.mayRead && length <= maxPrompt && call.opcode != opRelease && call.opcode != opReleaseDir && call.opcode != opWrite {
		call.hasTurn = call.conn.turn.take()
	}
}

// next returns the next request that needs a handler, or nil if the connection is frozen.
func (c *Conn) next() (*Call, error) {
	for !c.frozen.Load() {
		s, err := c.journal.take()
		if err != nil {
			return nil, err
		}
		_, err = unix.Read(c.fd, s.space())
		switch {
		case err == nil:
			if s, err = c.journal.start(s); err != nil {
				return nil, err
			}
			if call := c.accept(s); call != nil {
				return call, nil
			}
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.EAGAIN), errors.Is(err, unix.ENOENT):
			c.journal.free(s)
		default:
			c.journal.free(s)
			return nil, err
		}
	}
	return nil, nil
}
