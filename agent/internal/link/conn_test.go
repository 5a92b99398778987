package link

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// connect returns the ends of a link, made through a rendezvous socket.
func connect(t *testing.T) (supervisor, worker *Conn) {
	t.Helper()
	rendezvous, other, err := Pair()
	if err != nil {
		t.Fatal(err)
	}
	defer rendezvous.Close()
	defer other.Close()
	if worker, err = Dial(int(other.Fd())); err != nil {
		t.Fatal(err)
	}
	supervisor, pid, err := Accept(rendezvous)
	if err != nil || pid != os.Getpid() {
		t.Fatalf("accepted process %d: %v", pid, err)
	}
	t.Cleanup(supervisor.Close)
	t.Cleanup(worker.Close)
	return supervisor, worker
}

// serve wants the link to end without an error.
func serve(t *testing.T, c *Conn, handle Handler) {
	ended := make(chan error)
	go func() { ended <- c.Serve(handle) }()
	t.Cleanup(func() {
		c.Close()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
}

func calling(t *testing.T, handle Handler) (caller, callee *Conn) {
	caller, callee = connect(t)
	serve(t, caller, nil)
	serve(t, callee, handle)
	return caller, callee
}

func TestRepliesFindTheirCalls(t *testing.T) {
	const calls = 20
	var arrived, callers sync.WaitGroup
	arrived.Add(calls)
	c, _ := calling(t, func(m Message, _ []int) (Message, error) {
		arrived.Done()
		arrived.Wait()
		if m.Ended%2 == 1 {
			return m, errors.New("odd")
		}
		return m, nil
	})
	for id := range MountID(calls) {
		callers.Go(func() {
			reply, err := c.Call(t.Context(), Message{Ended: id})
			if id%2 == 0 && (err != nil || reply.Ended != id) || id%2 == 1 && (err == nil || err.Error() != "odd") {
				t.Errorf("call %d got the reply to %d (%v)", id, reply.Ended, err)
			}
		})
	}
	callers.Wait()
}

func TestDescriptorsArriveInOrderAndCloseOnExec(t *testing.T) {
	var pipe [2]int
	if err := unix.Pipe(pipe[:]); err != nil {
		t.Fatal(err)
	}
	defer CloseAll(pipe[:])
	got := make(chan []int, 1)
	c, _ := calling(t, func(_ Message, files []int) (Message, error) { got <- files; return Message{}, nil })
	if _, err := c.Call(t.Context(), Message{Serve: true}, pipe[:]...); err != nil {
		t.Fatal(err)
	}
	files := <-got
	defer CloseAll(files)
	if len(files) != 2 {
		t.Fatalf("%d descriptors arrived", len(files))
	}
	for i, want := range []int{unix.O_RDONLY, unix.O_WRONLY} {
		mode, _ := unix.FcntlInt(uintptr(files[i]), unix.F_GETFL, 0)
		flags, _ := unix.FcntlInt(uintptr(files[i]), unix.F_GETFD, 0)
		if mode&unix.O_ACCMODE != want || flags != unix.FD_CLOEXEC {
			t.Errorf("descriptor %d has mode %#o and flags %d", i, mode, flags)
		}
	}
}

func TestUnansweredCallEnds(t *testing.T) {
	for _, want := range []error{ErrClosed, context.Canceled} {
		ctx, cancel := context.WithCancel(t.Context())
		c, callee := connect(t)
		serve(t, c, nil)
		serve(t, callee, func(Message, []int) (Message, error) {
			if errors.Is(want, ErrClosed) {
				callee.Close()
			} else {
				cancel()
			}
			<-t.Context().Done()
			return Message{}, nil
		})
		if _, err := c.Call(ctx, Message{Stop: true}); !errors.Is(err, want) {
			t.Errorf("the error is %v, want %v", err, want)
		}
		cancel()
	}
}

func TestLargeMessageIsNotSent(t *testing.T) {
	got := make(chan Message, 2)
	c, _ := calling(t, func(m Message, _ []int) (Message, error) { got <- m; return Message{}, nil })
	if _, err := c.Call(t.Context(), Message{Lookup: &Lookup{Path: make([]byte, MaxFrame)}}); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Fatalf("the error is %v", err)
	}
	c.Tell(Message{Ended: 3})
	if m := <-got; m.Ended != 3 {
		t.Error("the next message did not arrive first")
	}
}

func TestServeTellsDeathFromDamage(t *testing.T) {
	for input, damaged := range map[string]bool{
		"": false, "\x00\x00": false, "\x00\x00\x00\x02\xa1": false,
		"\xff\xff\xff\xff": true, "\x00\x00\x00\x01\xff": true,
	} {
		c, other := connect(t)
		if _, err := other.socket.Write([]byte(input)); err != nil {
			t.Fatal(err)
		}
		other.Close()
		if err := c.Serve(nil); (err != nil) != damaged {
			t.Errorf("%x: %v", input, err)
		}
		<-c.Closed()
	}
}
