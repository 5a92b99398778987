package origin

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

// enter passes a gate as the agent itself, which needs no privilege.
func enter(ctx context.Context, g *Gate, call func()) error {
	return g.As(ctx, self().cred, func(*Thread) error {
		call()
		return nil
	})
}

func TestGateLetsWaitersInAsPlacesComeFree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, leave := NewGate(2), make(chan struct{})
		var entered atomic.Int32
		for range 5 {
			go func() {
				_ = enter(t.Context(), g, func() { // the count tells
					entered.Add(1)
					<-leave
				})
			}()
		}
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := enter(ctx, g, func() { t.Error("a full gate was passed") }); !errors.Is(err, unix.EINTR) {
			t.Errorf("a waiter who gives up gets %v", err)
		}
		for _, want := range []int32{2, 3, 4, 5, 5} {
			synctest.Wait()
			if entered.Load() != want {
				t.Errorf("%d have entered, want %d", entered.Load(), want)
			}
			leave <- struct{}{}
		}
	})
}

func TestGateLosesNoPlaceToWaitersWhoGiveUp(t *testing.T) {
	const places = 2
	var (
		g       = NewGate(places)
		inside  atomic.Int32
		callers sync.WaitGroup
	)
	for range 8 {
		callers.Go(func() {
			for range 300 {
				ctx, cancel := context.WithCancel(t.Context())
				go cancel()
				_ = enter(ctx, g, func() { // either outcome will do
					if inside.Add(1) > places {
						t.Error("the gate is overfull")
					}
					_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
					inside.Add(-1)
				})
			}
		})
	}
	callers.Wait()
	if g.free.Load() != places || len(g.handed) != 0 {
		t.Errorf("the empty gate has %d places, and %d on their way", g.free.Load(), len(g.handed))
	}
}

func TestAWaiterWhoGivesUpTooLatePassesItsPlaceOn(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 50 { // it may also take the place
		g := NewGate(1)
		g.free.Store(-1)
		g.leave()
		if !g.await(ctx) && (g.free.Load() != 1 || len(g.handed) != 0) {
			t.Fatalf("the empty gate has %d places, and %d on their way", g.free.Load(), len(g.handed))
		}
	}
}

// The newcomer may be in a call to a silent server, so the waiter must not wait for the next place.
func TestAWaiterGivesUpThoughANewcomerHasTakenItsPlace(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 20 {
		g, done := NewGate(1), make(chan bool, 1)
		g.free.Store(0) // a place was handed to the waiter, and has yet to arrive
		go func() { done <- g.await(ctx) }()
		select {
		case <-done:
			t.Fatal("the waiter has left, and the place will be lost")
		case <-time.After(time.Millisecond):
		}
		g.free.Add(-1) // the newcomer, who gets that place
		select {
		case <-done:
		case <-time.After(10 * time.Second):
			t.Fatal("the waiter is still there")
		}
	}
}

func TestAThreadHasAUsersRightsOnlyWithinTheGate(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can act as other users")
	}
	fd, err := FD(unix.AT_FDCWD).Open(t.TempDir()+"/file", unix.O_CREAT, 0o040)
	if err = errors.Join(err, unix.Fchown(int(fd), 1, 2000)); err != nil {
		t.Fatal(err)
	}
	defer fd.Close()
	g, stranger := NewGate(1), &Cred{UID: 1001, GID: 1001}
	err = g.As(t.Context(), stranger, func(thread *Thread) error {
		member := &Cred{UID: 1001, GID: 1001, Groups: []uint32{2000}}
		if err := thread.As(member, func() error { return fd.Access(unix.R_OK) }); err != nil {
			t.Errorf("a member of the group gets %v", err)
		}
		return fd.Access(unix.R_OK)
	})
	if !errors.Is(err, unix.EACCES) {
		t.Errorf("the user without the group gets %v", err)
	}
	if err := fd.Access(unix.R_OK); err != nil {
		t.Errorf("afterwards the agent gets %v", err)
	}
}
