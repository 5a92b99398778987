package fusedev

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	quickNode Node = iota + 1
	slowNode
)

// stall is a handler that holds the calls of slowNode until they are let go.
type stall struct {
	arrived chan *Call
	goOn    chan struct{}
}

func newStall() stall { return stall{make(chan *Call, 100), make(chan struct{})} }

func (s stall) handle(call *Call) {
	if call.node == slowNode {
		s.arrived <- call
		<-s.goOn
	}
}

// warmUp makes enough requests for the thread to have the mount to itself.
func (k *kernel) warmUp() {
	for range 2 * soloAfter {
		k.wantReply(k.getAttr(quickNode), 0)
	}
}

func TestStuckHandlersHoldUpNoRequest(t *testing.T) {
	s := newStall()
	_, k := mounted(t, soloHold, s.handle)
	k.warmUp()
	stuck := map[uint64]bool{}
	for range 3 * maxStandbys {
		stuck[k.getAttr(slowNode)] = true
		if pages := k.wantReply(send(k, opRead, quickNode, fuse.ReadIn{Size: 4096}), 0); string(pages) != "pages" {
			t.Errorf("a READ gives %q", pages)
		}
	}
	close(s.goOn)
	for len(stuck) > 0 {
		head, _ := k.receive()
		if !stuck[head.Unique] || head.Status != 0 {
			t.Fatalf("the reply is %+v", head)
		}
		delete(stuck, head.Unique)
	}
}

func TestWhichCallsHoldTheLock(t *testing.T) {
	for name, c := range map[string]struct {
		request func(*kernel) uint64
		holds   bool
	}{
		"the same thread's": {func(k *kernel) uint64 { return k.getAttr(slowNode) }, true},
		"a RELEASE":         {func(k *kernel) uint64 { return send(k, opRelease, slowNode, fuse.ReleaseIn{}) }, true},
		"a READ":            {func(k *kernel) uint64 { return send(k, opRead, slowNode, fuse.ReadIn{Size: 4096}) }, false},
		"another thread's":  {func(k *kernel) uint64 { k.thread++; return k.getAttr(slowNode) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStall()
			conn, k := mounted(t, time.Hour, s.handle)
			k.warmUp()
			unique := c.request(k)
			call := <-s.arrived
			if holds := conn.reading.holder.Load() == call; holds != c.holds {
				t.Errorf("the call holds the lock: %v", holds)
			}
			call.Done() // which is what lets the next request be read
			k.wantReply(k.getAttr(quickNode), 0)
			close(s.goOn)
			k.wantReply(unique, 0)
		})
	}
}

func TestOpenWaitsForAnEarlierRelease(t *testing.T) {
	s := newStall()
	var released atomic.Bool
	c, k := mounted(t, soloHold, func(call *Call) {
		if call.opcode == opRelease {
			s.handle(call)
			released.Store(true)
			return
		}
		call.AwaitReleases(call.node)
		if released.Load() != (call.node == slowNode) {
			t.Errorf("the OPEN of node %d is out of order", call.node)
		}
	})
	send(k, opRelease, slowNode, fuse.ReleaseIn{})
	send(k, opOpen, slowNode, fuse.OpenIn{})
	k.wantReply(send(k, opOpen, quickNode, fuse.OpenIn{}), 0)
	release := <-s.arrived
	eventually(t, "the OPEN's wait", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return release.finished != nil
	})
	close(s.goOn)
	k.receive()
	k.receive()
}

func TestCallStartsAfresh(t *testing.T) {
	var before, after atomic.Int32
	_, k := mounted(t, soloHold, func(call *Call) {
		if _, repeated := call.Repeated(); repeated || call.committed || call.Err() != nil {
			t.Error("a call has the state of an earlier one")
		}
		call.Commit(Note{1})
		call.Before(func() { before.Add(1) })
		call.After(func(bool) { after.Add(1) })
		call.After(func(delivered bool) {
			if delivered {
				after.Add(1)
			}
		})
	})
	k.warmUp()
	k.hangUp()
	if before.Load() != 2*soloAfter || after.Load() != 4*soloAfter {
		t.Errorf("%d calls have run %d functions before their replies and %d after", 2*soloAfter, before.Load(), after.Load())
	}
}

func TestInterruptAndEndReachAHandler(t *testing.T) {
	signalled := make(chan bool)
	_, k := mounted(t, soloHold, func(call *Call) {
		<-call.Signalled()
		signalled <- call.Interrupted() && call.Err() == nil
		<-call.Done()
	})
	send(k, opInterrupt, 0, fuse.InterruptIn{Unique: k.getAttr(slowNode)})
	if !<-signalled {
		t.Error("a signal should mark the call, and not end it")
	}
	k.hangUp() // returns only once the handler has
}

func TestDyingCallerIsAnswered(t *testing.T) {
	// Until it is waited for, a killed process shows its signal.
	killed := exec.Command("sleep", "60")
	must(t, killed.Start())
	defer killed.Wait() //nolint:errcheck // it has been killed
	must(t, killed.Process.Kill())
	withWatcher(t, func(t *testing.T, c *Conn, k *kernel) {
		living := arrive(t, c, fuse.InHeader{Opcode: opGetAttr, Unique: 2, Caller: fuse.Caller{Pid: k.thread}})
		dying := arrive(t, c, fuse.InHeader{Opcode: opLookup, Unique: 4, Caller: fuse.Caller{Pid: uint32(killed.Process.Pid)}})
		c.interrupt(2)
		c.interrupt(4)
		time.Sleep(10 * watchEvery)
		k.wantReply(4, KeepEntry)
		c.finish(dying)
		if next := arrive(t, c, fuse.InHeader{Opcode: opGetAttr, Unique: 6}); living.Err() != nil || next.Err() != nil || dying.Err() == nil {
			t.Errorf("the living call has %v, the next one %v, and the dying one %v", living.Err(), next.Err(), dying.Err())
		}
	})
}

type retrieved struct {
	pages []byte
	err   error
}

func startRetrieve(ctx context.Context, c *Conn, size int) <-chan retrieved {
	result := make(chan retrieved, 1)
	go func() {
		into := make([]byte, size)
		n, err := c.Retrieve(ctx, quickNode, page, into)
		result <- retrieved{into[:n], err}
	}()
	return result
}

func TestRetrieve(t *testing.T) {
	s := newStall()
	c, k := mounted(t, time.Hour, s.handle)
	k.warmUp()
	k.getAttr(slowNode) // holds the lock for reading
	<-s.arrived
	for _, size := range []int{0, page, maxPrompt + page} {
		result, pages := startRetrieve(t.Context(), c, size+page), bytes.Repeat([]byte{7}, size)
		ask := k.wantRetrieve()
		k.answer(ask, pages)
		if r := <-result; r.err != nil || !bytes.Equal(r.pages, pages) || ask.Offset != page || int(ask.Size) != size+page {
			t.Errorf("%+v gives %d bytes of %d (%v)", ask, len(r.pages), size, r.err)
		}
	}
	unanswered := startRetrieve(t.Context(), c, page)
	k.wantRetrieve()
	close(s.goOn)
	k.hangUp()
	must(t, c.Close())
	if during, after := <-unanswered, <-startRetrieve(t.Context(), c, page); !errors.Is(during.err, unix.ENODEV) || after.err == nil {
		t.Errorf("the end of the mount gives %v, and then %v", during.err, after.err)
	}
	if err := c.notify(new(fuse.OutHeader), fuse.NOTIFY_INVAL_INODE, nil); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a notification after Close gives %v", err)
	}
}

func TestRetrieveEndsWithItsContext(t *testing.T) {
	withWatcher(t, func(t *testing.T, c *Conn, k *kernel) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		r := <-startRetrieve(ctx, c, page)
		late := fuse.NotifyRetrieveIn{InHeader: fuse.InHeader{Unique: k.wantRetrieve().NotifyUnique}}
		c.retrieved(append(raw(&late), 7))
		if !errors.Is(r.err, context.DeadlineExceeded) || r.pages[:1][0] != 0 {
			t.Errorf("the error is %v, and the buffer starts with %d", r.err, r.pages[:1][0])
		}
	})
}

func TestDrainWaitsForCommitsAndHoldsBackNewOnes(t *testing.T) {
	withWatcher(t, func(t *testing.T, c *Conn, _ *kernel) {
		first := arrive(t, c, fuse.InHeader{Opcode: opWrite, Unique: 2})
		first.Commit(Note{})
		brief, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if c.Drain(brief) == nil {
			t.Error("Drain does not wait for a committed call")
		}
		c.finish(first)
		must(t, c.Drain(t.Context()))
		second := arrive(t, c, fuse.InHeader{Opcode: opWrite, Unique: 4})
		go second.Commit(Note{})
		synctest.Wait()
		held := second.slot.state.Load()
		c.Resume()
		synctest.Wait()
		if then := second.slot.state.Load(); held != stateStarted || then != stateCommitted {
			t.Errorf("the call is in state %d while drained, and then in %d", held, then)
		}
	})
}

func TestNextWorkerServesWhatIsLeft(t *testing.T) {
	for name, c := range map[string]struct {
		note   *Note
		deaths uint32
		want   unix.Errno
	}{
		"not committed":            {nil, 0, 0},
		"committed with a note":    {&Note{7}, 0, 0},
		"committed without one":    {&Note{}, 0, unix.EIO},
		"has crashed every worker": {nil, maxDeaths, unix.EIO},
	} {
		t.Run(name, func(t *testing.T) {
			journal := newJournal(t)
			first, k := connect(t, journal)
			k.serve(first, nil)
			k.accept()
			k.hangUp()
			left := arrive(t, first, fuse.InHeader{Opcode: opGetAttr, Unique: 100})
			left.slot.deaths.Store(c.deaths)
			if c.note != nil {
				left.Commit(*c.note)
			}

			second, k := connect(t, journal)
			k.serve(second, func(call *Call) {
				if note, repeated := call.Repeated(); repeated != (c.note != nil) || repeated && note != *c.note {
					t.Errorf("the note is %v, and repeated is %v", note, repeated)
				}
			})
			k.wantReply(100|1, 0) // asks whether the kernel still waits
			k.wantReply(100, c.want)
			if !second.Resumed() || (second.InDoubt() == 1) != (c.want != 0) {
				t.Errorf("resumed is %v, with %d calls in doubt", second.Resumed(), second.InDoubt())
			}
		})
	}
}

// Two of the allocations are go-fuse's.
func BenchmarkRequest(b *testing.B) {
	_, k := mounted(b, soloHold, func(*Call) {})
	b.ReportAllocs()
	for b.Loop() {
		k.wantReply(k.getAttr(quickNode), 0)
	}
}
