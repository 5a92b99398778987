package coordinator

import (
	"slices"
	"time"

	"github.com/pagemesh/pagemesh"
)

const (
	// HintLife is how long an asker may use a hint.
	HintLife = 5 * time.Second
	// hintedEach is how many askers get hints for a stripe within HintLife, for each of its holders. Hinted
	// askers do not serve each other, so the rest of a crowd must take turns, or a lone holder would serve all.
	hintedEach = 4
)

// hints names holders for the blocks of a stripe, out of those that have the block of e whole.
// It names only holders at rest, so a cold crowd gets no hints, and keeps its chain.
func (d *Directory) hints(s *stripe, e *entry, r request) []Hint {
	holders := make([]*member, 0, maxLooks)
	for looks, l := min(e.count, maxLooks), e.oldest; looks > 0; looks, l = looks-1, l.next {
		if l.restsWithAll(s, e, r.now) && l.holder != r.asker && !slices.Contains(r.avoid, l.holder.Name) {
			holders = append(holders, l.holder)
		}
	}
	if period := int32(r.now / int64(HintLife)); period != s.hintPeriod {
		s.hintPeriod, s.hinted = period, 0
	}
	if int(s.hinted) >= hintedEach*len(holders) {
		return nil
	}
	// Each asker starts one holder further on, and each block too, which spreads both a crowd's reads and one asker's.
	first := int(s.hinted) + int(s.key.stripe%maxLooks)
	s.hinted++
	hints := make([]Hint, min(len(holders), MaxHints))
	for _, e := range s.entries {
		for try := range hints {
			i := (int(e.block%pagemesh.StripeBlocks) + try) % len(hints)
			holder := holders[(first+i)%len(holders)]
			if l := d.listing(e, holder); l != nil && l.restsWithAll(s, e, r.now) {
				hints[i] = Hint{holder.Node, hints[i].Blocks | uint64(only(e.block))}
				break
			}
		}
	}
	return slices.DeleteFunc(hints, func(h Hint) bool { return h.Blocks == 0 })
}

// restsWithAll reports whether a holder has all pages of a block, and is neither fetching any nor about to evict any.
func (l *listing) restsWithAll(s *stripe, e *entry, now int64) bool {
	bytes := min(s.key.version.Size-e.block.Offset(), pagemesh.BlockSize)
	return !l.holder.gone && l.rests(now) && int64((l.pages&^l.doomed).Count())*pagemesh.PageSize >= bytes
}
