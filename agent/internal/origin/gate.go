package origin

import (
	"context"
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Gate bounds the threads that are in calls to one origin, so that a server
// that has stopped answering cannot use up the agent. While it has room, passing it takes no lock.
type Gate struct {
	free   atomic.Int32  // below 0 it counts those who wait
	handed chan struct{} // places on their way to them
}

// NewGate returns a gate for the given number of threads.
func NewGate(threads int) *Gate {
	g := &Gate{handed: make(chan struct{}, threads)}
	g.free.Store(int32(threads))
	return g
}

// As runs call on a thread that has the given credentials. call must not pass
// through a gate itself. Only the wait for a thread ends with ctx.
func (g *Gate) As(ctx context.Context, who *Cred, call func(*Thread) error) error {
	if g.free.Add(-1) < 0 && !g.await(ctx) {
		return unix.EINTR
	}
	defer g.leave()
	runtime.LockOSThread()
	t := &Thread{self: self(), who: self().cred}
	err := t.As(who, func() error { return call(t) })
	runtime.UnlockOSThread()
	return err
}

// await reports whether it has got a place before ctx ended.
func (g *Gate) await(ctx context.Context) bool {
	select {
	case <-g.handed:
		return true
	case <-ctx.Done():
	}
	// If it is too late to withdraw, a place is on its way. But a newcomer may take that, so waiting for it could be for good.
	for {
		if free := g.free.Load(); free < 0 && g.free.CompareAndSwap(free, free+1) {
			return false
		}
		select {
		case <-g.handed:
			g.leave()
			return false
		default:
			runtime.Gosched()
		}
	}
}

func (g *Gate) leave() {
	if g.free.Add(1) <= 0 {
		g.handed <- struct{}{}
	}
}
