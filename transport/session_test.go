package transport

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

var carriers = []Bulk{BulkQUIC, BulkTLS, BulkTCP}

// sessionPair returns an asker that has both its sessions with a holder open, on one carrier.
func sessionPair(t testing.TB, carrier Bulk, h Handler) (asker, holder *Endpoint) {
	asker, holder = onLane(t, carrier, io.Discard), onLane(t, carrier, io.Discard)
	holder.Serve(h)
	for c := range classes {
		if carrier != BulkQUIC {
			asker.mu.Lock()
			asker.dial(holder.self, c, asker.route(holder.self, c))
			asker.mu.Unlock()
		} else if p, _, err := asker.acquire(holder.self, c); err == nil {
			asker.release(p)
		}
	}
	await(t, "the sessions", func() bool { return len(asker.sessionsTo(holder.self)) == int(classes) })
	return asker, holder
}

// onAllCarriers also checks that a lane has carried everything.
func onAllCarriers(t *testing.T, newHandler func() Handler, test func(t *testing.T, asker, holder *Endpoint)) {
	for _, carrier := range carriers {
		t.Run(string(carrier), func(t *testing.T) {
			asker, holder := sessionPair(t, carrier, newHandler())
			test(t, asker, holder)
			if asker.usedQUIC() != (carrier == BulkQUIC) {
				t.Error("the lane did not carry it all")
			}
		})
	}
}

// echo is a stub with a service, which repeats its message as often as its number says.
type echo struct{ stub }

func (*echo) Call(_ context.Context, _ pagemesh.Node, s Service, message []byte) ([]byte, error) {
	return bytes.Repeat(message, int(s)), nil
}

func checkEveryCall(t *testing.T, asker, holder *Endpoint) {
	var callers sync.WaitGroup
	for _, times := range []int{0, 1, 2, 3, MaxResult / (maxSmall / 2 * 5)} {
		callers.Go(func() {
			message := content[:maxSmall/2*max(1, times/10)]
			if got, err := asker.Call(t.Context(), holder.self, Service(times), message); err != nil || !bytes.Equal(got, bytes.Repeat(message, times)) {
				t.Errorf("a service's reply has %d bytes of %d (%v)", len(got), times*len(message), err)
			}
		})
		callers.Go(func() {
			if a, err := asker.Ask(t.Context(), holder.self, question); err != nil || len(a.Turns) != 1 || a.Turns[0].Holder != asker.self {
				t.Errorf("the answer is %+v (%v)", a, err)
			}
			data, err := fetch(t.Context(), asker, holder.self, forward)
			if err := errors.Join(err, asker.Report(t.Context(), holder.self, []coordinator.Holding{holding})); err != nil || !bytes.HasPrefix(content, data) {
				t.Errorf("a forward and a report give %v", err)
			}
			wantBlock(t, asker, holder)
		})
	}
	callers.Wait()
	if _, err := asker.Call(t.Context(), holder.self, 255, content[:maxSmall]); !errors.Is(err, Busy) {
		t.Errorf("a reply over the limit gives %v", err)
	}
}

func TestSessionCarriesEveryCall(t *testing.T) {
	onAllCarriers(t, func() Handler { return new(echo) }, checkEveryCall)
}

func TestEarlierReleaseGetsEveryCall(t *testing.T) {
	for _, carrier := range carriers {
		t.Run(string(carrier), func(t *testing.T) {
			asker, holder := onLane(t, carrier, io.Discard).asEarlierRelease(), onLane(t, carrier, io.Discard)
			holder.Serve(new(echo))
			wantRoute(t, asker, holder, carrier, "")
			wantBlock(t, asker, holder)
			if asker.usedQUIC() != (carrier == BulkQUIC) {
				t.Error("the lane did not carry the pages")
			}
			checkEveryCall(t, asker, holder)
			for _, s := range asker.sessionsTo(holder.self) {
				if s.isLane() && s.wire.compact || !s.isLane() && s.streams == nil {
					t.Error("the new protocol is spoken")
				}
			}
		})
	}
}

func TestSmallCallsEarnALane(t *testing.T) {
	asker, holder := onLane(t, BulkTCP, io.Discard), onLane(t, BulkTCP, io.Discard)
	holder.Serve(new(stub))
	asked := 0
	await(t, "the lane", func() bool {
		if _, err := asker.Ask(t.Context(), holder.self, question); err != nil {
			t.Fatal(err)
		}
		asked++
		return len(asker.sessionsTo(holder.self)) == 2
	})
	if asked < pagemesh.BlockPages || asker.openLane(holder) != nil {
		t.Errorf("a lane is open after %d questions, or it is the one for bulk", asked)
	}
}

// A handler may say that it waits, in either way, or may block without a word.
func TestWaitingHandlerHoldsUpNoOther(t *testing.T) {
	for name, announce := range map[string]func(context.Context){
		"Done": func(ctx context.Context) { ctx.Done() }, "WillWait": WillWait, "unannounced": nil,
	} {
		t.Run(name, func(t *testing.T) {
			parked, resume := make(chan struct{}), make(chan struct{})
			h := &stub{serve: func(ctx context.Context, _ sendFunc) error {
				if announce != nil {
					announce(ctx)
					if r := ctx.(*job).responder; r.serving() == ctx {
						t.Error("the reading has not been passed on")
					}
				}
				parked <- struct{}{}
				<-resume
				return Stale
			}}
			onAllCarriers(t, func() Handler { return h }, func(t *testing.T, asker, holder *Endpoint) {
				result := startForward(t.Context(), asker, holder, forward)
				<-parked
				_, err := asker.Ask(t.Context(), holder.self, question)
				resume <- struct{}{}
				if waited := <-result; err != nil || !errors.Is(waited, Stale) {
					t.Errorf("the question gives %v, and the forward %v", err, waited)
				}
			})
		})
	}
}

func (r *responder) serving() context.Context {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.inline
}

func startForward(ctx context.Context, asker, holder *Endpoint, f Forward) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := fetch(ctx, asker, holder.self, f)
		result <- err
	}()
	return result
}

// parking is a handler whose forwards wait for their end, and say what that was.
func parking(parked chan<- *job, ended chan<- error) func() Handler {
	return func() Handler {
		return &stub{serve: func(ctx context.Context, _ sendFunc) error {
			WillWait(ctx)
			parked <- ctx.(*job)
			<-ctx.Done()
			ended <- ctx.Err()
			return ctx.Err()
		}}
	}
}

func TestSmallReplyPassesStuckBulk(t *testing.T) {
	parked, ended := make(chan *job), make(chan error, 1)
	onAllCarriers(t, parking(parked, ended), func(t *testing.T, asker, holder *Endpoint) {
		startForward(t.Context(), asker, holder, wholeBlock)
		w := (<-parked).responder.wire
		w.sending <- struct{}{} // as a block on a slow link does
		_, err := asker.Ask(t.Context(), holder.self, question)
		<-w.sending
		asker.Abort(holder.self, io.EOF, true)
		if holder := <-ended; err != nil || !errors.Is(holder, context.Canceled) {
			t.Errorf("the question gives %v, and the holder's context %v", err, holder)
		}
	})
}

func TestHolderGivesUpOnAFrozenAsker(t *testing.T) {
	parked, ended := make(chan *job), make(chan error, 1)
	onAllCarriers(t, parking(parked, ended), func(t *testing.T, asker, holder *Endpoint) {
		result := startForward(t.Context(), asker, holder, forward)
		j := <-parked
		j.responder.mu.Lock()
		j.deadline = time.Now()
		j.responder.mu.Unlock()
		if asker, holder := <-result, <-ended; !errors.Is(asker, Busy) || !errors.Is(holder, context.DeadlineExceeded) {
			t.Errorf("the asker got %v, and the holder %v", asker, holder)
		}
	})
}

func TestCallsBeyondTheBoundWait(t *testing.T) {
	parked, ended := make(chan *job, maxStreams+1), make(chan error, maxStreams+1)
	asker, holder := sessionPair(t, BulkQUIC, parking(parked, ended)())
	first, leave := context.WithCancel(t.Context())
	defer leave()
	startForward(first, asker, holder, forward)
	await(t, "the first forward", func() bool { return len(parked) == 1 })
	for range maxStreams {
		startForward(t.Context(), asker, holder, forward)
	}
	p, s, _ := asker.acquire(holder.self, small)
	defer asker.release(p)
	await(t, "a full session", func() bool { return s.waiting() == maxStreams+1 && len(parked) == maxStreams })
	leave()
	await(t, "the last forward", func() bool { return len(parked) == maxStreams+1 })
}

func (s *session) waiting() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.calls)
}

// The race detector sees it if a session writes to a buffer after its call has returned.
func TestCancelledCallerKeepsItsMemory(t *testing.T) {
	onAllCarriers(t, func() Handler { return new(stub) }, func(t *testing.T, asker, holder *Endpoint) {
		before := asker.sessionsTo(holder.self)
		for i := range 100 {
			f := []Forward{forward, wholeBlock}[i%2]
			data, sums := make([]byte, f.Extent.Length(f.Version.Size)), make([]pagemesh.Sum, f.Extent.Pages.Count())
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*20*time.Microsecond)
			if _, err := asker.ForwardInto(ctx, holder.self, f, data, sums); err != nil && !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("forward %d: %v", i, err)
			}
			cancel()
			clear(data)
			clear(sums)
			wantBlock(t, asker, holder)
			if bytes.Count(data, []byte{0}) != len(data) {
				t.Fatalf("forward %d has been written after its end", i)
			}
		}
		for _, s := range before {
			if err := context.Cause(s.ctx); err != nil {
				t.Errorf("a session has ended: %v", err)
			}
		}
	})
}

func TestBadRequestSparesTheSession(t *testing.T) {
	onAllCarriers(t, func() Handler { return new(stub) }, func(t *testing.T, asker, holder *Endpoint) {
		gap := forward
		gap.Extent.Pages = 0b101
		if _, err := fetch(t.Context(), asker, holder.self, gap); !errors.Is(err, Unsupported) {
			t.Errorf("a forward with a gap gives %v", err)
		}
		if err := asker.tell(t.Context(), holder.self, request{}); !errors.Is(err, Unsupported) {
			t.Errorf("an unknown request gives %v", err)
		}
		if _, err := asker.Call(t.Context(), holder.self, 1, make([]byte, MaxFrame)); err == nil {
			t.Error("a request over the limit is sent")
		}
		if _, err := fetch(t.Context(), asker, holder.self, forward); err != nil {
			t.Error(err)
		}
	})
}

// unopened returns a session whose calls wait, as for a handshake.
func unopened(t *testing.T) *session {
	ctx, end := context.WithCancelCause(t.Context())
	t.Cleanup(func() { end(nil) })
	return newSession(ctx, end, new(atomic.Uint64))
}

func startCall(t *testing.T, s *session, req request) <-chan error {
	result := make(chan error, 1)
	c := &call{req: req, done: make(chan error, 1)} // a channel from the pool would stop the fake clock
	go func() { result <- s.call(t.Context(), DefaultTimeouts, c) }()
	synctest.Wait()
	return result
}

func TestSweep(t *testing.T) {
	for _, c := range []struct {
		signsFor, endsAt time.Duration
		want             error
	}{
		{0, DefaultTimeouts.Silence, ErrSilent},
		{2 * time.Second, 2*time.Second + DefaultTimeouts.Silence, ErrSilent},
		{time.Hour, DefaultTimeouts.Stall, ErrStalled},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, start := unopened(t), time.Now()
			result := startCall(t, s, request{})
			for ; len(result) == 0; synctest.Wait() {
				if time.Since(start) < c.signsFor {
					s.heard.Add(1)
				}
				time.Sleep(sweepEvery)
			}
			if err := <-result; !errors.Is(err, c.want) || time.Since(start) != c.endsAt {
				t.Errorf("signs of life for %v: %v after %v, want %v after %v", c.signsFor, err, time.Since(start), c.want, c.endsAt)
			}
		})
	}
}

func TestLaterCallSharesTheWaitForASilentNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, start := unopened(t), time.Now()
		first := startCall(t, s, request{})
		time.Sleep(DefaultTimeouts.Silence / 2)
		second := startCall(t, s, request{})
		if first, second := <-first, <-second; !errors.Is(first, ErrSilent) || !errors.Is(second, ErrSilent) || time.Since(start) != DefaultTimeouts.Silence {
			t.Errorf("after %v the calls give %v and %v", time.Since(start), first, second)
		}
	})
}

func TestAbortEndsOnlyWhatItNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := unopened(t)
		e := Endpoint{peers: map[pagemesh.Node]*peer{sender: {sessions: [classes]*session{small: s}}}}
		forwarded, asked := startCall(t, s, request{Forward: &forward}), startCall(t, s, request{Question: &question})
		commanded := startCall(t, s, request{Command: []byte{1}})
		e.Abort(sender, io.EOF, true)
		e.Abort(sender, io.ErrClosedPipe, false)
		for result, want := range map[<-chan error]error{forwarded: io.EOF, asked: io.ErrClosedPipe, commanded: ErrSilent} {
			if err := <-result; !errors.Is(err, want) {
				t.Errorf("a call gives %v, want %v", err, want)
			}
		}
	})
}

// prepared is a handler that allocates nothing.
func prepared(f Forward) Handler {
	data := content[:f.Extent.Length(f.Version.Size)]
	sums := pagemesh.Sums(data)
	return &stub{serve: func(_ context.Context, send sendFunc) error { return send(data, sums) }}
}

// benchmarkForwards makes a number of forwards at once, as a READ does. It counts the allocations of both ends.
func benchmarkForwards(b *testing.B, f Forward, count int) {
	for _, carrier := range carriers {
		b.Run(string(carrier), func(b *testing.B) {
			asker, holder := sessionPair(b, carrier, prepared(f))
			length := f.Extent.Length(f.Version.Size)
			b.SetBytes(int64(count * length))
			b.ReportAllocs()
			b.ResetTimer()
			var callers sync.WaitGroup
			for range count {
				callers.Go(func() {
					data, sums := make([]byte, length), make([]pagemesh.Sum, f.Extent.Pages.Count())
					for range b.N {
						if _, err := asker.ForwardInto(context.Background(), holder.self, f, data, sums); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			callers.Wait()
		})
	}
}

var onePage = Forward{File: file, Version: version, Extent: pagemesh.Extent{Pages: 1}}

func BenchmarkForward4KiB(b *testing.B) { benchmarkForwards(b, onePage, 1) }
func BenchmarkForward1MiB(b *testing.B) { benchmarkForwards(b, wholeBlock, 1<<20/pagemesh.BlockSize) }
