package store

import (
	"errors"
	"time"
)

// Part is bytes of a stripe.
type Part struct {
	Offset int
	Data   []byte
	// Own says that they came from the origin, so that perhaps no other node has them.
	Own bool
}

func (p Part) end() int { return p.Offset + len(p.Data) }

// Add stores the parts of a stripe, all or none, and returns the bytes that it
// has written: it writes no chunk that is stored already.
func (s *Store) Add(k Key, rank Rank, parts []Part) (written int64, err error) {
	for {
		written, err = s.add(k, rank, parts)
		bad, found := errors.AsType[unreadable](err)
		if !found {
			return written, err
		}
		s.Log.Warn("a chunk in the disk tier is damaged, and is dropped", "error", bad.Cause)
		if _, err := s.Disown(k, bad.Bad); err != nil {
			return 0, err
		}
	}
}

func (s *Store) add(k Key, rank Rank, parts []Part) (int64, error) {
	c := s.begin()
	h, old := c.stripe(k)
	cut := &cutting{store: s, old: old, parts: newParts(h.held, parts)}
	defer cut.release()
	if c.err != nil || len(cut.parts) == 0 {
		return 0, c.err
	}
	if len(old) == 0 {
		c.note(s.supersede(k))
	}
	c.note(cut.cut())
	if c.err != nil {
		return 0, c.err
	}
	for _, p := range cut.parts {
		if p.Own {
			h.own += len(p.Data)
		}
	}

	// An eviction may take chunks that the stripe would have reused, so each calls for a new plan.
	for {
		c = s.begin()
		h.standing = c.standingOf(rank, h.own, cut.recipe.Runs().Bytes(), time.Now())
		writes, bytes := c.plan(cut)
		if c.err != nil {
			return 0, c.err
		}
		below := h.standing
		if rank == Pinned {
			below.used = 0
		}
		if evicted, err := s.makeRoom(bytes+int64(4*pieceLength*len(cut.recipe)), k, below); err != nil {
			return 0, err
		} else if evicted {
			continue
		}
		for _, w := range writes {
			if err := s.dir.writePack(w.place, w.sectors); err != nil {
				return 0, err
			}
		}
		c.setRecipe(k, h, old, cut.recipe, Removed)
		return bytes, c.commit()
	}
}

// write is one call to the disk.
type write struct {
	span
	sectors []byte
	// last is the latest piece in it.
	last madePiece
}

// plan gives each new piece the place of an equal chunk, or else a new one.
func (c *change) plan(cut *cutting) (writes []write, bytes int64) {
	planned := map[Hash]place{}
	for _, made := range cut.made {
		p := &cut.recipe[made.index]
		var known bool
		p.place, known = planned[p.Hash]
		if !known {
			p.place, known = c.placeOf(p.Hash)
		}
		if known {
			continue
		}
		length := len(made.sectors)
		if head := c.next.head; head.offset()+int64(length) > packSize {
			c.next.head = place((head.pack() + 1) * packSize)
		}
		p.place, planned[p.Hash] = c.next.head, c.next.head
		c.next.head, bytes = p.span().end(), bytes+int64(length)

		if n := len(writes) - 1; n >= 0 && writes[n].precedes(p.span()) && writes[n].last.buffer == made.buffer && writes[n].last.index+1 == made.index {
			w := &writes[n]
			w.length, w.sectors, w.last = w.length+length, w.sectors[:w.length+length], made
		} else {
			writes = append(writes, write{p.span(), made.sectors, made})
		}
	}
	return writes, bytes
}
