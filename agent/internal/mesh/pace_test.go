package mesh

import (
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

func TestSlowHolder(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		bytes       int
		took, other time.Duration
		want        Reason
	}{
		"far behind another":       {pagemesh.BlockSize, 300 * ms, 5 * ms, Slow},
		"slow for its size":        {leastSample, 100 * ms, 5 * ms, Slow},
		"behind, but fast enough":  {pagemesh.BlockSize, 100 * ms, ms, ""},
		"about as slow as another": {pagemesh.BlockSize, 300 * ms, 140 * ms, ""},
		"too small to tell":        {pagemesh.PageSize, time.Second, ms, ""},
	} {
		withHealth(t, func(t *testing.T, h *health) {
			for range 20 {
				h.delivered(peerB, pagemesh.BlockSize, c.other)
			}
			for range 20 {
				h.delivered(peerA, c.bytes, c.took)
			}
			if h.reason(peerA) != c.want || h.reason(peerB) != "" || !tried(h, peerA, asCoordinator, nil) {
				t.Errorf("%s: the holder is %q, and the other %q", name, h.reason(peerA), h.reason(peerB))
			}
			time.Sleep(firstPenalty)
			if h.reason(peerA) != "" {
				t.Errorf("%s: the holder gets no new chance", name)
			}
		})
	}
}

func TestOneDelayIsNotSlowness(t *testing.T) {
	withHealth(t, func(t *testing.T, h *health) {
		for range 20 {
			h.delivered(peerB, pagemesh.BlockSize, time.Millisecond)
			h.delivered(peerA, pagemesh.BlockSize, 3*time.Second)
			h.delivered(peerA, pagemesh.BlockSize, time.Millisecond)
		}
		if why := h.reason(peerA); why != "" {
			t.Errorf("a holder that is late now and then is avoided as %s", why)
		}
	})
}

func TestOurOwnSlowLinkDoesNotCondemnEveryHolder(t *testing.T) {
	withHealth(t, func(t *testing.T, h *health) {
		for _, holder := range []pagemesh.Node{peerA, peerB} {
			for range 20 {
				h.delivered(holder, pagemesh.BlockSize, 300*time.Millisecond)
			}
		}
		if why := h.reason(peerB); why != "" {
			t.Errorf("a holder that is no slower than the other is avoided as %s", why)
		}
	})
}
