package fusedev

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/stack"
)

const (
	// maxStandbys bounds the threads that wait to take over the reading.
	maxStandbys = 4
	// soloAfter requests of one thread, in quick succession, show that it has the mount to itself.
	soloAfter = 8
	// soloHold is the longest that such a request keeps others unread.
	soloHold = 2 * time.Millisecond
	// maxPrompt is the largest reply, or answer to a Retrieve, that requests may wait for.
	maxPrompt = 32 << 10
)

// readLock is the right to read the device. While nobody has it, standbys wait in an epoll
// for a request. So no request waits for a handler, and yet a program that makes one call
// after the other is served by one thread, which wakes no other.
//
// To unlock and lock again costs two system calls. So while one thread has the mount to itself,
// its calls hold the lock, until they are about to wait or a timer takes it from them.
type readLock struct {
	device, epoll  int
	locked, closed atomic.Bool
	standbys       atomic.Int32
	// holder is the call in progress whose goroutine has the lock, if there is one.
	holder  atomic.Pointer[Call]
	maxHold time.Duration
	timer   *time.Timer
	timing  atomic.Bool

	// The lock guards these. They describe the last requests.
	thread uint32
	streak int
	lastAt time.Time
}

func (l *readLock) open(device int) (err error) {
	l.device, l.maxHold = device, soloHold
	l.timer = time.AfterFunc(0, func() {
		l.timing.Store(false)
		l.release(l.holder.Load())
	})
	if l.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return fmt.Errorf("watch /dev/fuse: %w", err)
	}
	if err := unix.EpollCtl(l.epoll, unix.EPOLL_CTL_ADD, device, &unix.EpollEvent{Events: unix.EPOLLONESHOT}); err != nil {
		return errors.Join(fmt.Errorf("watch /dev/fuse: %w", err), l.close())
	}
	return nil
}

func (l *readLock) close() error {
	l.closed.Store(true)
	return unix.Close(l.epoll)
}

func (l *readLock) tryLock() bool {
	if !l.locked.CompareAndSwap(false, true) {
		return false
	}
	l.watch(0)
	return true
}

// unlock has a standby woken by the next request, or by the end of the mount.
func (l *readLock) unlock() {
	l.locked.Store(false)
	l.watch(unix.EPOLLIN)
}

func (l *readLock) watch(events uint32) {
	err := unix.EpollCtl(l.epoll, unix.EPOLL_CTL_MOD, l.device, &unix.EpollEvent{Events: events | unix.EPOLLONESHOT})
	if err != nil && !l.closed.Load() { // a release by the timer or for a peer may come that late
		panic(fmt.Errorf("watch /dev/fuse: %w", err)) // callers would hang
	}
}

// await returns when a request may be waiting for a reader.
func (l *readLock) await() {
	var events [1]unix.EpollEvent
	if _, err := unix.EpollWait(l.epoll, events[:], -1); err != nil && !errors.Is(err, unix.EINTR) {
		panic(fmt.Errorf("watch /dev/fuse: %w", err))
	}
}

// solo takes note of a request, and reports whether it may hold the lock.
func (l *readLock) solo(call *Call) bool {
	now := time.Now()
	background := call.opcode == opRelease || call.opcode == opReleaseDir // these name no thread
	if !call.alone || now.Sub(l.lastAt) > l.maxHold || !background && call.thread != l.thread {
		l.streak = 0
	}
	if !background {
		l.thread = call.thread
	}
	l.streak, l.lastAt = l.streak+1, now
	// One thread may have several READs or WRITEs in progress, and they are sure to wait.
	return l.streak > soloAfter && call.opcode != opRead && call.opcode != opWrite
}

// hold leaves the lock with a call, for maxHold at most. One timer serves all the calls of that time.
func (l *readLock) hold(call *Call) {
	l.holder.Store(call)
	if l.timing.CompareAndSwap(false, true) {
		l.timer.Reset(l.maxHold)
	}
}

// takeFrom reports whether a call was holding the lock. Then the caller has it now.
func (l *readLock) takeFrom(call *Call) bool {
	return call != nil && l.holder.CompareAndSwap(call, nil)
}

// release unlocks if a call is holding the lock.
func (l *readLock) release(call *Call) {
	if l.takeFrom(call) {
		l.unlock()
	}
}

// standBy waits until it is needed, and then works. It has been counted among the standbys, of which it leaves one at least.
func (c *Conn) standBy() {
	stack.Grow()
	l := &c.reading
	for !c.frozen.Load() {
		l.await()
		if !l.tryLock() {
			continue
		}
		if l.standbys.Add(-1) == 0 {
			l.standbys.Add(1)
			c.tasks.Go(c.standBy)
		}
		c.work()
		if l.standbys.Load() >= maxStandbys {
			return
		}
		l.standbys.Add(1)
	}
}

// work reads and serves requests for as long as no other goroutine is reading. The caller has the lock.
func (c *Conn) work() {
	for {
		call, err := c.next()
		if err != nil {
			c.end(err)
		}
		if call == nil {
			c.reading.unlock()
			return
		}
		if c.reading.solo(call) {
			c.reading.hold(call)
		} else {
			c.reading.unlock()
		}
		call.mayRead = true
		c.serve(call)
		if locked := c.finish(call); !locked && !c.reading.tryLock() {
			return
		}
	}
}

// readNext takes the lock just before a reply, which the caller's next request will follow at once.
func (call *Call) readNext(length int) {
	// The end of a RELEASE or of a write-back may make the kernel wait for a request of its own.
	mayWait := length > maxPrompt || call.opcode == opRelease || call.opcode == opReleaseDir || call.opcode == opWrite
	if l := &call.conn.reading; call.mayRead && !mayWait && l.tryLock() {
		l.holder.Store(call)
	}
}

// next returns the next request that needs a handler, or nil if the connection is frozen.
func (c *Conn) next() (*Call, error) {
	for !c.frozen.Load() {
		s, err := c.journal.take()
		if err != nil {
			return nil, err
		}
		n, err := unix.Read(c.fd, s.space())
		switch {
		case n > 0:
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
			return nil, cmp.Or[error](err, unix.ENODEV) // a socket in the device's place ends without an error
		}
	}
	return nil, nil
}
