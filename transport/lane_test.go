package transport

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/nic"
)

var wholeBlock = Forward{File: file, Version: pagemesh.Version{Size: pagemesh.BlockSize}, Extent: pagemesh.Extent{Pages: pagemesh.PageRange(0, pagemesh.BlockPages)}}

func onLane(t testing.TB, bulk Bulk, log io.Writer, keys ...pagemesh.Key) *Endpoint {
	t.Helper()
	if keys == nil {
		keys = []pagemesh.Key{oldKey}
	}
	// The TCP port of a free UDP port's number may be taken.
	for range 20 {
		if e := listenWith(t, Config{Listen: anyPort, Keys: keys, Bulk: bulk, Log: slog.New(slog.NewTextHandler(log, nil))}); e.own.Lane == bulk {
			return e
		}
	}
	t.Fatal("no port is free")
	return nil
}

// lanePair returns an asker that has tried its lane to a holder.
func lanePair(t *testing.T, bulk Bulk, h Handler) (asker, holder *Endpoint) {
	t.Helper()
	asker, holder = onLane(t, bulk, io.Discard), onLane(t, bulk, io.Discard)
	holder.Serve(h)
	wantRoute(t, asker, holder, bulk, "")
	return asker, holder
}

func onBothLanes(t *testing.T, test func(*testing.T, Bulk)) {
	for _, bulk := range []Bulk{BulkTLS, BulkTCP} {
		t.Run(string(bulk), func(t *testing.T) { test(t, bulk) })
	}
}

func wantRoute(t *testing.T, asker, holder *Endpoint, lane Bulk, cure string) {
	t.Helper()
	if r, err := asker.Route(t.Context(), holder.self); err != nil || r.Lane != lane || !strings.Contains(r.Cure, cure) || (cure == "") != (r.Cure == "") {
		t.Fatalf("the route is %+v (%v), want %s with the cure %q", r, err, lane, cure)
	}
}

func wantBlock(t *testing.T, asker, holder *Endpoint) {
	t.Helper()
	if data, err := fetch(t.Context(), asker, holder.self, wholeBlock); err != nil || !bytes.Equal(data, content) {
		t.Errorf("the block did not arrive: %v", err)
	}
}

func (e *Endpoint) openLane(to *Endpoint) *session {
	e.mu.Lock()
	defer e.mu.Unlock()
	return cmp.Or(e.routes[bulk][to.self], new(route)).lane
}

func (e *Endpoint) usedQUIC() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(e.peers) > 0
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for", what)
		}
	}
}

func TestAuto(t *testing.T) {
	for rate, want := range map[nic.Rate]Bulk{100 * nic.Mbit: BulkQUIC, nic.Gbit: BulkQUIC, nic.Gbit + nic.Mbit: BulkTLS, nic.Unknown: BulkTLS} {
		if BulkAuto.on(rate) != want || Bulk("").on(rate) != want || BulkTCP.on(rate) != BulkTCP {
			t.Errorf("at %v, auto is %s; want %s", rate, BulkAuto.on(rate), want)
		}
	}
}

func TestMixedSettingsUseTheSaferLane(t *testing.T) {
	bySafety := []Bulk{BulkQUIC, BulkTLS, BulkTCP}
	for i, ours := range bySafety {
		for j, theirs := range bySafety {
			t.Run(fmt.Sprint(ours, " from ", theirs), func(t *testing.T) {
				asker, holder, want := onLane(t, ours, io.Discard), onLane(t, theirs, io.Discard), bySafety[min(i, j)]
				holder.Serve(new(stub))
				wantRoute(t, asker, holder, want, "")
				var forwards sync.WaitGroup
				for range 32 {
					forwards.Go(func() { wantBlock(t, asker, holder) })
				}
				forwards.Wait()
				if err := asker.Ballast(t.Context(), holder.self); err != nil || asker.usedQUIC() != (want == BulkQUIC) {
					t.Errorf("ballast gives %v; QUIC was used: %v", err, asker.usedQUIC())
				}
			})
		}
	}
}

func TestRelayedLaneStaysEncrypted(t *testing.T) {
	asker, holder := onLane(t, BulkTCP, io.Discard), onLane(t, BulkTCP, io.Discard)
	r := relayTo(t, holder)
	holder.Serve(new(stub))
	wantRoute(t, asker, holder, BulkTLS, "")
	wantBlock(t, asker, holder)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.seen.Len() < len(content) || bytes.Contains(r.seen.Bytes(), content[:32]) {
		t.Errorf("the relay has seen %d bytes: too few, or pages in the clear", r.seen.Len())
	}
}

func TestLaneNeedsAKey(t *testing.T) {
	type keys = []pagemesh.Key
	for _, c := range []struct {
		asker, holder keys
		works         bool
	}{
		{keys{newKey, oldKey}, keys{oldKey}, false},
		{keys{oldKey}, keys{newKey, oldKey}, false},
		{keys{newKey, oldKey}, keys{oldKey, newKey}, true},
	} {
		asker, holder := onLane(t, BulkTCP, io.Discard, c.asker...), onLane(t, BulkTCP, io.Discard, c.holder...)
		holder.Serve(new(stub))
		r, _ := asker.Route(t.Context(), holder.self)
		if _, err := fetch(t.Context(), asker, holder.self, wholeBlock); (r.Lane == BulkTCP) != c.works || (err == nil) != c.works {
			t.Errorf("%+v: the route is %+v, and a forward gives %v", c, r, err)
		}
	}
}

func TestParkedForwardOnALane(t *testing.T) {
	onBothLanes(t, func(t *testing.T, bulk Bulk) {
		var h stub
		parked, released := make(chan struct{}), make(chan error, 1)
		h.serve = func(ctx context.Context, send sendFunc) error {
			switch h.calls.Load() {
			case 1:
				close(parked)
				<-ctx.Done()
				released <- ctx.Err()
				return Busy
			case 2:
				return Stale
			}
			return send(content, pagemesh.Sums(content))
		}
		asker, holder := lanePair(t, bulk, &h)
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		result := make(chan error, 1)
		go func() {
			_, err := fetch(ctx, asker, holder.self, wholeBlock)
			result <- err
		}()
		<-parked
		if _, err := fetch(ctx, asker, holder.self, wholeBlock); !errors.Is(err, Stale) {
			t.Errorf("a refusal behind it gives %v", err)
		}
		wantBlock(t, asker, holder)
		heard := asker.openLane(holder).heard
		before := heard.Load()
		await(t, "keep-alives", func() bool { return heard.Load() >= before+2 })
		hangUp()
		if asker, holder := <-result, <-released; !errors.Is(asker, context.Canceled) || !errors.Is(holder, context.Canceled) {
			t.Errorf("the asker got %v, and the holder %v", asker, holder)
		}
		wantBlock(t, asker, holder)
		if asker.usedQUIC() {
			t.Error("the lane did not carry it all")
		}
	})
}

func TestStallAndCorruptionOnALane(t *testing.T) {
	onBothLanes(t, func(t *testing.T, bulk Bulk) {
		var spoil atomic.Bool
		asker, holder := lanePair(t, bulk, &stub{serve: func(ctx context.Context, send sendFunc) error {
			if spoil.Load() {
				return send(ballast[:], pagemesh.Sums(content))
			}
			<-ctx.Done()
			return Busy
		}})
		asker.SetTimeouts(Timeouts{Silence: patience, Stall: sweepEvery})
		_, stalled := fetch(t.Context(), asker, holder.self, wholeBlock)
		spoil.Store(true)
		asker.SetTimeouts(Timeouts{Silence: patience, Stall: patience})
		if _, corrupt := fetch(t.Context(), asker, holder.self, wholeBlock); !errors.Is(stalled, ErrStalled) || !errors.Is(corrupt, ErrCorrupt) || asker.usedQUIC() {
			t.Errorf("the errors are %v and %v; QUIC was used: %v", stalled, corrupt, asker.usedQUIC())
		}
	})
}

// The race detector sees it if the lane writes to a buffer after its call has returned.
func TestCancellingInMidBodySparesTheLane(t *testing.T) {
	onBothLanes(t, func(t *testing.T, bulk Bulk) {
		asker, holder := lanePair(t, bulk, new(stub))
		var callers sync.WaitGroup
		for range 4 {
			callers.Go(func() {
				data := make([]byte, len(content))
				for i := range 100 {
					ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*20*time.Microsecond)
					if _, err := asker.Forward(ctx, holder.self, wholeBlock, data); err != nil && !errors.Is(err, context.DeadlineExceeded) {
						t.Errorf("forward %d: %v", i, err)
					}
					cancel()
					clear(data)
				}
			})
		}
		callers.Wait()
		wantBlock(t, asker, holder)
		if asker.usedQUIC() {
			t.Error("the lane did not carry it all")
		}
	})
}
