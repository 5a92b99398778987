package mesh

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/transport"
)

var peerA, peerB, peerC = pagemesh.Node{Name: "a"}, pagemesh.Node{Name: "b"}, pagemesh.Node{Name: "c"}

// withHealth runs a test on a fake clock.
func withHealth(t *testing.T, test func(*testing.T, *health)) {
	synctest.Test(t, func(t *testing.T) {
		test(t, newHealth(slog.New(slog.DiscardHandler), func(pagemesh.Node, error, bool) {}))
	})
}

// tried makes a call that would end in err, and reports whether it was let through.
func tried(h *health, node pagemesh.Node, r role, err error) (made bool) {
	_ = h.call(context.Background(), node, r, func(context.Context) error { made = true; return err })
	return made
}

func TestStandingAfterACall(t *testing.T) {
	for _, c := range []struct {
		role  role
		err   error
		want  Reason
		lasts time.Duration // 0 until it answers a ping
	}{
		{asHolder, nil, "", 0},
		{asHolder, transport.Busy, "", 0},
		{asHolder, transport.Missing, "", 0},
		{asHolder, transport.ErrSilent, Silent, 0},
		{asCoordinator, transport.ErrStalled, Silent, 0},
		{asHolder, transport.ErrStalled, Stalled, firstPenalty},
		{asHolder, transport.ErrCorrupt, Corrupt, corruptPenalty},
	} {
		withHealth(t, func(t *testing.T, h *health) {
			tried(h, peerA, c.role, c.err)
			if c.lasts > 0 {
				h.answered(peerA)
				time.Sleep(c.lasts - 1)
			}
			if got := h.reason(peerA); got != c.want || slices.Contains(h.avoided(), peerA.Name) != (c.want != "") {
				t.Errorf("after %v the node is %q, and %q are avoided", c.err, got, h.avoided())
			}
			if tried(h, peerA, asHolder, nil) != (c.want == "") || tried(h, peerA, asCoordinator, nil) != (c.want != Silent) {
				t.Errorf("after %v the wrong calls are let through", c.err)
			}
			if (len(h.trouble) > 0) != (c.want == Silent) || h.answered(peerA) != (c.want == Silent) {
				t.Errorf("after %v the node is wrongly pinged, or not", c.err)
			}
			time.Sleep(time.Nanosecond)
			if !tried(h, peerA, asHolder, nil) || len(h.avoided()) > 0 {
				t.Errorf("after %v the node does not recover", c.err)
			}
		})
	}
}

func TestPenaltyDoublesAndIsForgiven(t *testing.T) {
	withHealth(t, func(t *testing.T, h *health) {
		for _, seconds := range []int{5, 10, 20, 40, 80, 160, 300, 300} {
			tried(h, peerA, asHolder, transport.ErrStalled)
			if got := time.Until(h.peers[peerA].until); got != time.Duration(seconds)*time.Second {
				t.Errorf("the penalty is %v, want %d s", got, seconds)
			}
			time.Sleep(time.Duration(seconds) * time.Second)
		}
		time.Sleep(longestPenalty + 1)
		tried(h, peerA, asHolder, transport.ErrStalled)
		if time.Until(h.peers[peerA].until) != firstPenalty {
			t.Error("old faults still count")
		}
	})
}

func TestFailureEndsTheCallsThatWait(t *testing.T) {
	for cause, want := range map[error]int{transport.ErrSilent: 2, transport.ErrCorrupt: 1, transport.Busy: 0} {
		withHealth(t, func(t *testing.T, h *health) {
			ended := make(chan error, 2)
			waits := [roles]chan error{make(chan error, 1), make(chan error, 1)}
			h.abort = func(_ pagemesh.Node, cause error, forwardsOnly bool) {
				waits[asHolder] <- cause
				if !forwardsOnly {
					waits[asCoordinator] <- cause
				}
			}
			for r := range roles {
				go func() {
					ended <- h.call(t.Context(), peerA, r, func(ctx context.Context) error {
						select {
						case err := <-waits[r]:
							return err
						case <-ctx.Done():
							return ctx.Err()
						}
					})
				}()
			}
			synctest.Wait()
			tried(h, peerA, asHolder, cause)
			synctest.Wait()
			if len(ended) != want || want > 0 && !errors.Is(<-ended, errAvoided) {
				t.Errorf("%q has not ended %d calls", cause, want)
			}
			if (h.reason(peerA) == Silent) != errors.Is(cause, transport.ErrSilent) {
				t.Errorf("after %q and the calls that it has ended, the node is %q", cause, h.reason(peerA))
			}
		})
	}
}

func TestCallerThatLeavesIsNoFaultOfThePeer(t *testing.T) {
	withHealth(t, func(t *testing.T, h *health) {
		ctx, leave := context.WithCancel(t.Context())
		_ = h.call(ctx, peerA, asHolder, func(context.Context) error { leave(); return ctx.Err() })
		if got := h.reason(peerA); got != "" {
			t.Errorf("the node is %q", got)
		}
	})
}

func TestCutOffNodeWaitsForNobody(t *testing.T) {
	withHealth(t, func(t *testing.T, h *health) {
		tried(h, peerA, asHolder, transport.ErrSilent)
		tried(h, peerB, asHolder, transport.ErrSilent)
		if silent, cutOff := h.silentPeers(); len(silent) != 2 || !cutOff || tried(h, peerC, asHolder, nil) {
			t.Errorf("%v are silent, and cut off is %v", silent, cutOff)
		}
		h.answered(peerC)
		if !tried(h, peerC, asHolder, nil) || tried(h, peerA, asHolder, nil) {
			t.Error("an answer should reopen the way to all but the silent")
		}
	})
}

func TestFormerMembersAreForgotten(t *testing.T) {
	withHealth(t, func(t *testing.T, h *health) {
		tried(h, peerA, asHolder, transport.ErrSilent)
		tried(h, peerB, asHolder, transport.ErrStalled)
		h.keepOnly(func(pagemesh.Node) bool { return false })
		h.giveUp(peerA, false)
		if h.reason(peerA) != Silent {
			t.Error("a silent node is forgotten while coordinators may still name it")
		}
		time.Sleep(2 * time.Minute)
		h.giveUp(peerA, false)
		if len(h.peers)+len(h.troubled) > 0 {
			t.Errorf("%d peers are left", len(h.peers))
		}
	})
}
