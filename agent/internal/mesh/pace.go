package mesh

import (
	"cmp"
	"fmt"
	"time"

	"github.com/pagemesh/pagemesh"
)

const (
	// A holder is slow if a block takes it longer than slowBlock (14 Mbit/s), and
	// slowFactor times as long as the fastest other. If all are slow, the fault is our own link's.
	slowBlock  = 150 * time.Millisecond
	slowFactor = 4
	// loneBlock stands in for the fastest other if there is none, and so no telling whose fault it is.
	loneBlock = 250 * time.Millisecond
	// slowSpell is how long that must go on without a break. Busy cores delay a block
	// now and then, and avoiding the head of a chain costs the server a copy.
	slowSpell = time.Second
	// leastSample is the smallest transfer that says anything about a link.
	leastSample = pagemesh.BlockSize / 4
	// paceLasts is how long a holder's pace serves as a comparison.
	paceLasts = time.Minute
)

// pace is a running mean of the time that a holder takes to send a block.
type pace struct {
	block   time.Duration
	samples int
	last    time.Time
	// spell adds up the slow transfers since the last that was not. None counts for more than half of slowSpell.
	spell time.Duration
}

// delivered takes note of a transfer, and avoids its holder if that is slow.
func (h *health) delivered(node pagemesh.Node, bytes int, took time.Duration) {
	if bytes < leastSample {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	s := h.standing(node)
	sample := took * pagemesh.BlockSize / time.Duration(bytes)
	if sample > slowBlock {
		// Holders that send at the same time share our link.
		sample /= time.Duration(max(1, h.activeHolders()))
	}
	s.pace = pace{s.pace.block + (sample-s.pace.block)/4, s.pace.samples + 1, time.Now(), s.pace.spell + min(sample, slowSpell/2)}
	if sample <= slowBlock {
		s.pace.spell = 0
	}
	if s.pace.spell < slowSpell {
		return
	}
	var fastest time.Duration
	for _, other := range h.peers {
		p := other.pace
		if other != s && p.samples >= 2 && time.Since(p.last) < paceLasts && (fastest == 0 || p.block < fastest) {
			fastest = p.block
		}
	}
	if s.pace.block > slowFactor*cmp.Or(fastest, loneBlock) {
		h.punish(node, s, Slow, fmt.Errorf("a block takes it %v", s.pace.block.Round(time.Millisecond)))
	}
}

func (h *health) activeHolders() (n int) {
	for _, s := range h.peers {
		n += min(1, s.inProgress[asHolder])
	}
	return n
}
