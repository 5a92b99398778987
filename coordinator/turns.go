package coordinator

import (
	"slices"
	"time"

	"github.com/pagemesh/pagemesh"
)

const (
	// maxLooks bounds the holders that one question considers for a block, so
	// that its cost does not grow with their number.
	maxLooks = 32
	// maxTurns bounds the forwards for one block of one question. More would
	// cost more than reading the rest from the origin.
	maxTurns = 8
	// restAfter is the silence after which a holder counts as done with a block's crowd.
	restAfter = 2 * time.Second
)

// entry is the ring of one block's holders, in order of arrival.
type entry struct {
	block  pagemesh.Block
	oldest *listing
	// turn is the holder that serves next. Those before it have had their turns.
	turn *listing
	// served counts the turns that it has had.
	served int16
	count  int16
	// arrivals counts the askers, listed or not.
	arrivals uint32
}

type listingKey struct {
	entry  *entry
	holder *member
}

type listing struct {
	holder *member
	pages  pagemesh.Pages
	// young are the pages that it has asked for since it last aged, and doomed those from before the time before.
	young, doomed pagemesh.Pages
	asked         int64 // when it last asked for this block; 0 once it rests
	prev, next    *listing
}

// listing returns that of one holder of a block, or nil.
func (d *Directory) listing(e *entry, holder *member) *listing {
	if e.oldest != nil && e.oldest.holder == holder {
		return e.oldest
	}
	return d.later[listingKey{e, holder}]
}

// rests reports whether the holder is done with the block's crowd.
func (l *listing) rests(now int64) bool { return now-l.asked > int64(restAfter) }

func (l *listing) add(r request) {
	l.pages, l.young, l.doomed = l.pages|r.want.Pages, l.young|r.want.Pages, l.doomed&^r.want.Pages
	l.asked = r.now
}

// age follows a discard. The kernel evicts the pages that have been unused for
// longest, and its news comes late, so the oldest make most wrong forwards.
func (l *listing) age() {
	if 3*(l.young&l.pages).Count() >= l.pages.Count() {
		l.young, l.doomed = 0, l.pages&^l.young
	}
}

type request struct {
	asker      *member
	want       pagemesh.Extent
	avoid      []pagemesh.NodeName
	fileBlocks int64
	now        int64
}

// deal appends the turns for one block, and lists the asker.
//
// In a crowd each holder serves the next to arrive, which makes a chain in
// which every link carries one copy. A chain delays its last node by one block
// for each hop, so once it is half as long as the file, each holder serves
// two and the chain becomes a tree.
func (d *Directory) deal(turns []Turn, e *entry, r request) []Turn {
	own := d.listing(e, r.asker)
	if own != nil {
		// More pages of the same block: stay behind the same holder.
		turns = d.collect(turns, e, own.prev, r)
		own.add(r)
		return turns
	}

	resting := e.turn != nil && e.turn.rests(r.now)
	start := e.turn
	if resting {
		// No crowd to keep in step with: spread the file over all holders.
		for range (uint64(e.block) + uint64(e.arrivals)) % uint64(min(e.count, maxLooks)) {
			start = start.prev
		}
	}
	turns = d.collect(turns, e, start, r)

	e.arrivals++
	first := e.turn == nil
	own = d.enlist(e, r.asker, r.fileBlocks)
	if own != nil {
		own.add(r)
	}
	switch {
	case first:
	case resting && own != nil:
		e.turn, e.served = own, 0
	default:
		e.served++
		if e.served >= 2 || 2*int64(e.arrivals-1) < r.fileBlocks {
			e.turn, e.served = e.turn.next, 0
		}
	}
	return turns
}

// collect walks from start towards earlier arrivals, which are the likelier to
// have their pages already, until the wanted pages are covered. It passes over
// pages that their holder may be about to evict, unless nobody else has them.
func (d *Directory) collect(turns []Turn, e *entry, start *listing, r request) []Turn {
	want, limit := r.want.Pages, len(turns)+maxTurns
	var passed pagemesh.Pages
	for _, choosy := range [...]bool{true, false} {
		for looks, l := min(e.count, maxLooks), start; looks > 0 && want != 0; looks-- {
			d.looks++
			earlier := l.prev
			if l.holder.gone {
				d.unlist(e, l)
				if l == start {
					start = earlier
				}
			} else if l.holder != r.asker && !slices.Contains(r.avoid, l.holder.Name) {
				offered := l.pages & want
				if choosy {
					passed |= offered & l.doomed
					offered &^= l.doomed
				}
				for run := range offered.Runs() {
					if len(turns) == limit {
						return turns
					}
					turns = append(turns, Turn{pagemesh.Extent{Block: e.block, Pages: run}, l.holder.Node})
					want &^= run
				}
			}
			l = earlier
		}
		want &= passed
	}
	return turns
}

// maxHolders bounds the holders listed for a block. The tree for a small file
// is all width, so it needs more of them.
func maxHolders(fileBlocks int64) int16 {
	return int16(max(32, 1024/max(1, fileBlocks)))
}

// enlist adds a holder as the latest arrival. In a full ring it replaces the
// oldest, unless that one still has turns to give: then it returns nil.
func (d *Directory) enlist(e *entry, who *member, fileBlocks int64) *listing {
	l := e.oldest
	switch {
	case e.count < maxHolders(fileBlocks):
		l = new(listing)
	case l == e.turn && l.asked != 0 && !l.holder.gone:
		return nil
	default:
		d.unlist(e, l)
	}
	*l = listing{holder: who}
	if e.oldest == nil {
		l.prev, l.next = l, l
		e.oldest, e.turn = l, l
	} else {
		l.prev, l.next = e.oldest.prev, e.oldest
		l.prev.next, l.next.prev = l, l
		d.later[listingKey{e, who}] = l
	}
	e.count++
	who.users++
	d.listings++
	return l
}

func (d *Directory) set(e *entry, l *listing, pages pagemesh.Pages) {
	// Pages that came by a hint were never asked for, and are as young as those that were.
	lost, gained := l.pages&^pages, pages&^l.pages
	l.pages, l.young, l.doomed = pages, l.young|gained, l.doomed&^gained
	if pages == 0 {
		d.unlist(e, l)
	} else if lost != 0 {
		l.age()
	}
}

func (d *Directory) unlist(e *entry, l *listing) {
	delete(d.later, listingKey{e, l.holder})
	d.listings--
	d.release(l.holder)
	e.count--
	if e.count == 0 {
		*e = entry{block: e.block}
		return
	}
	if e.turn == l {
		e.turn, e.served = l.next, 0
		if l.next == e.oldest {
			e.turn = l.prev
		}
	}
	if e.oldest == l {
		e.oldest = l.next
		delete(d.later, listingKey{e, l.next.holder})
	}
	l.prev.next, l.next.prev = l.next, l.prev
}
