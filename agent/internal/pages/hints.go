package pages

import (
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

// HintedStripes is a node's Config.HintedStripes. It covers 64 GiB of files, and takes 3 MB at most.
const HintedStripes = 4096

// longestScattered is a database's page, or the kernel's if that is larger.
var longestScattered = max(16<<10, os.Getpagesize())

// scattered reports whether a request is one of those that hints are for. A stream must ask each time, since the
// coordinator's turns are what keeps a crowd in a chain, and its only short READs are its first and its last.
func scattered(r *request) bool {
	return len(r.miss.Flights) == 1 && len(r.data) <= longestScattered && r.offset > 0 && r.offset+int64(len(r.data)) < r.miss.Version.Size
}

// hints remembers holders for some stripes. Each stripe has one slot, which another may take over.
type hints []atomic.Pointer[stripeHints]

// stripeHints does not change, so reading it takes no lock.
type stripeHints struct {
	file    pagemesh.File
	version pagemesh.Version
	stripe  pagemesh.Stripe
	until   time.Time
	hints   []coordinator.Hint // the latest first
}

// slot returns that of a request's stripe, and the hints in it if they are the stripe's and current.
func (h hints) slot(r *request) (*atomic.Pointer[stripeHints], *stripeHints) {
	// The stripes of one file take neighbouring slots, so they do not displace each other.
	const odd = 0x9e3779b97f4a7c15
	file, stripe := r.miss.ID.File, r.parts[0].Extent.Block.Stripe()
	slot := &h[(file.Inode*odd>>32+uint64(stripe))%uint64(len(h))]
	s := slot.Load()
	if s == nil || s.file != file || s.version != r.miss.Version || s.stripe != stripe || r.scheduler.Now().After(s.until) {
		return slot, nil
	}
	return slot, s
}

func (h hints) find(r *request) (pagemesh.Node, bool) {
	if _, s := h.slot(r); s != nil {
		for _, hint := range s.hints {
			if hint.Blocks>>(r.parts[0].Extent.Block%pagemesh.StripeBlocks)&1 != 0 {
				return hint.Holder, true
			}
		}
	}
	return pagemesh.Node{}, false
}

// keep adds the hints of a request's answer. Earlier ones stay, since they may be for other blocks, but last no longer for it.
func (h hints) keep(r *request) {
	given := r.answer.Hints
	if len(given) == 0 || slices.ContainsFunc(given, func(hint coordinator.Hint) bool { return !hint.Holder.Addr.IsValid() }) {
		return
	}
	s := &stripeHints{r.miss.ID.File, r.miss.Version, r.parts[0].Extent.Block.Stripe(), r.scheduler.Now().Add(coordinator.HintLife), given}
	slot, earlier := h.slot(r)
	if earlier != nil {
		s.until, s.hints = earlier.until, slices.Concat(given, earlier.hints)
	}
	s.hints = slices.Clone(s.hints[:min(len(s.hints), coordinator.MaxHints)])
	slot.Store(s)
}

// drop forgets all hints for a request's stripe: where one was wrong, the holder has probably lost more.
func (h hints) drop(r *request) {
	if slot, s := h.slot(r); s != nil {
		slot.CompareAndSwap(s, nil)
	}
}

// ForgetHints follows a change of the members. A forward to one that has left would cost a timeout.
func (f *Fetcher) ForgetHints() {
	for i := range f.peers.hints {
		f.peers.hints[i].Store(nil)
	}
}
