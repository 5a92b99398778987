package transport

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

func TestLaneThatFailsInMidTransfer(t *testing.T) {
	for _, how := range []string{"reset", "black hole", "the node falls silent"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			var log journal
			asker, holder := onLane(t, BulkTLS, &log), onLane(t, BulkTLS, io.Discard)
			r := relayTo(t, holder)
			holder.Serve(new(stub))
			wantRoute(t, asker, holder, BulkTLS, "")
			r.allowance.Store(pagemesh.BlockSize / 2)
			switch how {
			case "reset":
				go func() {
					for r.allowance.Load() >= 0 && t.Context().Err() == nil {
						time.Sleep(time.Millisecond)
					}
					r.reset()
				}()
			case "black hole":
				asker.SetTimeouts(Timeouts{Silence: 3 * time.Second, Stall: patience})
			default:
				asker.SetTimeouts(Timeouts{Silence: 3 * sweepEvery, Stall: patience})
				_ = holder.listener.Close()
				if _, err := fetch(t.Context(), asker, holder.self, wholeBlock); !errors.Is(err, ErrSilent) {
					t.Errorf("the error is %v", err)
				}
				return
			}
			for range 3 {
				wantBlock(t, asker, holder)
			}
			if how == "black hole" {
				await(t, "the complaint", func() bool { return log.count("firewall") == 1 })
			}
			r.allowance.Store(1 << 40)
			await(t, "a new lane", func() bool { wantBlock(t, asker, holder); return asker.openLane(holder) != nil })
		})
	}
}

func TestMissingLaneIsNamedOnce(t *testing.T) {
	for cure, advertised := range map[string]Bulk{"firewall": BulkTLS, "upgrade": ""} {
		var log journal
		asker, holder := onLane(t, BulkTLS, &log), listen(t, ownAddress, oldKey)
		holder.own.Lane = advertised
		holder.Serve(new(stub))
		for range 3 {
			wantBlock(t, asker, holder)
			wantRoute(t, asker, holder, BulkQUIC, cure)
		}
		await(t, "the complaint", func() bool { return log.count(cure) > 0 })
		if n := log.count(cure); n != 1 {
			t.Errorf("the log says %q %d times", cure, n)
		}
	}
}

func TestEndpointDoesWithoutATakenPort(t *testing.T) {
	taken, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(ownAddress))
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	e := listenWith(t, Config{Listen: endOf(taken.Addr()), Keys: []pagemesh.Key{oldKey}, Bulk: BulkTLS, Log: slog.New(slog.DiscardHandler)})
	e.Serve(new(stub))
	wantRoute(t, e, e, BulkQUIC, "free TCP port")
	wantBlock(t, e, e)
}

func TestLanesAreBounded(t *testing.T) {
	asker, holder := lanePair(t, BulkTLS, new(stub))
	asker.mu.Lock()
	for life := range uint64(maxOutgoing - 1) {
		asker.routes[bulk][pagemesh.Node{Life: life}] = &route{lastUsed: time.Unix(int64(life), 0)}
	}
	asker.mu.Unlock()
	full := onLane(t, BulkTLS, io.Discard)
	full.incomingLanes[bulk].Store(maxIncoming)
	full.Serve(new(stub))
	wantRoute(t, asker, full, BulkQUIC, "")
	wantBlock(t, asker, full)
	if len(asker.routes[bulk]) != maxOutgoing || asker.routes[bulk][pagemesh.Node{}] != nil {
		t.Error("the idlest route did not make room")
	}

	// Connections that say nothing take every place, and then lose it.
	t.Parallel()
	var first net.Conn
	for range maxStrangers {
		conn, err := net.Dial("tcp", holder.self.Addr.String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		first = cmp.Or(first, conn)
	}
	wantBlock(t, asker, holder)
	_ = first.SetReadDeadline(time.Now().Add(patience))
	if _, err := first.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("a silent stranger reads %v", err)
	}
	wantRoute(t, onLane(t, BulkTLS, io.Discard), holder, BulkTLS, "")
}

// A worker that restarts drops the dial, and its successor answers over QUIC.
func TestRestartIsNotTakenForAFirewall(t *testing.T) {
	asker, holder := onLane(t, BulkTLS, io.Discard), onLane(t, BulkTLS, io.Discard)
	holder.tasks.Go(func() {
		if first, err := holder.lanes.Accept(); err == nil {
			_ = first.Close()
			holder.Serve(new(stub))
		}
	})
	wantRoute(t, asker, holder, BulkTLS, "")
}

func TestOldAnswerDoesNotVouchForADeadNode(t *testing.T) {
	asker, holder := onLane(t, BulkTLS, io.Discard), onLane(t, BulkTLS, io.Discard)
	r := relayTo(t, holder)
	holder.Serve(new(stub))
	wantRoute(t, asker, holder, BulkTLS, "")
	l := asker.openLane(holder)
	l.doubted <- struct{}{} // left over from a call that was slow, and has ended
	await(t, "the answer over QUIC", func() bool { return l.vouched.Load() != 0 })

	r.allowance.Store(0)
	_ = holder.quic.Close()
	asker.SetTimeouts(Timeouts{Silence: 2 * sweepEvery, Stall: patience})
	if _, err := fetch(t.Context(), asker, holder.self, wholeBlock); !errors.Is(err, ErrSilent) || !errors.Is(context.Cause(l.ctx), ErrSilent) {
		t.Errorf("the error is %v, and the lane has ended because %v", err, context.Cause(l.ctx))
	}
}
