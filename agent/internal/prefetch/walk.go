package prefetch

import (
	"iter"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/catalog"
)

// A program that opens a directory's files in the order of its listing, or of
// their names, has the next small ones read ahead.

const (
	// A walk is walkSteps opens in a row, none of which skips more than maxStep entries.
	walkSteps = 4
	maxStep   = 3
	// walkAhead is how many entries are read ahead at most, and maxAhead the size of the largest.
	walkAhead = 32
	maxAhead  = 512 << 10
)

// Walks follows the opens in the directories that were used last. The zero value is ready to use.
type Walks [512]struct {
	mu  sync.Mutex // guards the rest; nothing is called under it
	dir uint64
	// listed follows the order of the listing, and sorted that of the names.
	listed, sorted walk
}

// walk is the progress of the opens in a directory, in one order.
type walk struct{ last, steps, ahead int32 }

// step returns the entries to read ahead, now that the one at a position has been opened.
func (w *walk) step(at int32) (from, to int32) {
	switch {
	case at == w.last:
		return 0, 0
	case at < w.last || at > w.last+maxStep:
		*w = walk{last: at}
		return 0, 0
	}
	w.last, w.steps = at, w.steps+1
	if w.steps < walkSteps {
		return 0, 0
	}
	from, w.ahead = max(w.ahead, at+1), at+1+min(walkAhead, 2*w.steps)
	return from, w.ahead
}

// Opened takes note of an open of a name in a directory's listing, and yields the files to read ahead.
func (w *Walks) Opened(dir uint64, listing *catalog.Answer, name string) iter.Seq[*catalog.Entry] {
	return func(yield func(*catalog.Entry) bool) {
		rank, found := listing.Find(name)
		if !found {
			return
		}
		slot := &w[dir*0x9e3779b97f4a7c15>>55]
		slot.mu.Lock()
		if slot.dir != dir {
			slot.dir, slot.listed, slot.sorted = dir, walk{}, walk{}
		}
		from, to := slot.listed.step(int32(listing.Ranked(rank)))
		fromRank, toRank := slot.sorted.step(int32(rank))
		slot.mu.Unlock()
		index := func(i int) int { return i }
		if from == to {
			from, to, index = fromRank, toRank, listing.Ranked
		}
		for i := int(from); i < min(int(to), len(listing.Entries)); i++ {
			e := &listing.Entries[index(i)]
			if e.Attr.Mode&unix.S_IFMT == unix.S_IFREG && e.Attr.Size > 0 && e.Attr.Size <= maxAhead && !yield(e) {
				return
			}
		}
	}
}
