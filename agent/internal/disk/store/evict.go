package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pagemesh/pagemesh"
)

const (
	// headStart is how much later a stripe from the origin counts as used than
	// a copy from peers. Without an end to it, data that nobody reads would keep all copies out.
	headStart = 7 * 24 * time.Hour
	// maxVictims bounds one change, and so the memory that it takes.
	maxVictims = 256
	// compactAfter is the part of the index that one search for room evicts before it compacts that.
	compactAfter = 4
)

// ErrNoRoom is the error of an Add that could only evict what has a better claim.
var ErrNoRoom = errors.New("the disk tier has no room")

// ErrFull is an ErrNoRoom after evictions that have not freed the file system's space, or not yet.
var ErrFull = fmt.Errorf("%w on its file system", ErrNoRoom)

// standingOf returns that of a stripe that was used at a time. The times rise, even if the clock is set back.
func (c *change) standingOf(rank Rank, own, held int, at time.Time) standing {
	c.next.clock = max(c.next.clock+1, at.UnixNano())
	s := standing{rank, c.next.clock}
	// A block or two from the origin, after a failed forward, leave a stripe a copy.
	if 4*own >= held {
		s.used += int64(headStart)
	}
	return s
}

// Use is a read of a stripe.
type Use struct {
	Key
	At time.Time
	// Rank is the stripe's from now on. Superseded leaves it as it is.
	Rank Rank
}

// Touch takes note of uses, which must be in order of time.
func (s *Store) Touch(all []Use) error {
	c := s.begin()
	for _, u := range all {
		if h := c.headerOf(u.Key); len(h.held) > 0 {
			h.standing = c.standingOf(cmp.Or(u.Rank, h.rank), h.own, h.held.Bytes(), u.At)
			c.setHeader(u.Key, h)
		}
	}
	return c.commit()
}

// Remove drops all versions of a file, but for the stripes of a rank above most.
func (s *Store) Remove(id pagemesh.Identity, most Rank) error {
	all, err := s.stripesOf(id)
	for ; err == nil && len(all) > 0; all = all[1:] {
		if all[0].Rank <= most {
			c := s.begin()
			c.remove(all[0].Key, Removed)
			err = c.commit()
		}
	}
	return err
}

// supersede precedes the first stripe of a version. The version before it goes
// first when room is short, even if it was pinned, and any before that one go now.
// The order is that of arrival: a server may be rolled back to older change times.
func (s *Store) supersede(k Key) error {
	known, err := s.ofVersion(k.First(), 1)
	if err != nil || len(known) > 0 {
		return err
	}
	all, err := s.stripesOf(k.Identity())
	for ; err == nil && len(all) > 0; all = all[1:] {
		if all[0].Version != k.Version {
			c := s.begin()
			c.retire(all[0])
			err = c.commit()
		}
	}
	return err
}

func (c *change) retire(s Stripe) {
	if s.Rank == Superseded {
		c.remove(s.Key, Removed)
	} else {
		c.rerank(s.Key, Superseded)
	}
}

func (c *change) rerank(k Key, rank Rank) {
	h := c.headerOf(k)
	h.rank = rank
	c.setHeader(k, h)
}

// Trim evicts until the store is within its size, and leaves the free space.
// These bounds hold even against pinned stripes.
func (s *Store) Trim() error {
	if s.grown {
		s.indexBytes, _ = s.dir.indexBytes()
		s.grown = false
		s.publish()
	}
	if _, err := s.makeRoom(0, Key{}, standing{Pinned, math.MaxInt64}); err != nil && !errors.Is(err, ErrNoRoom) {
		return err
	}
	// The index of a far larger cache may leave no room for the writes that would shrink it.
	if s.ledger.fileBytes > 0 || s.indexBytes <= s.Size/2 || s.compacted == s.ledger.serial {
		return nil
	}
	s.compacted = s.ledger.serial
	return s.compact()
}

// Room returns the bytes that may still be written. It is negative beyond a bound.
func (s *Store) Room() (int64, error) {
	shown, unseen, err := s.space.look(s.ledger.chunkBytes)
	return min(s.Size-s.ledger.chunkBytes-s.indexBytes, shown+unseen-s.Free), err
}

// makeRoom evicts stripes that stand lower than below, but for one, and reports whether it did.
func (s *Store) makeRoom(need int64, spare Key, below standing) (evicted bool, err error) {
	room, err := s.Room()
	var dropped int64 // bytes of keys
	for short := need - room; err == nil && short > 0; evicted = true {
		// Small files that share their chunks take room in the index alone, and removing
		// them frees none until that is compacted. Without this, all would go.
		if dropped > s.indexBytes/compactAfter && s.ledger.chunkBytes+s.indexBytes+need > s.Size {
			if err = s.compact(); err == nil {
				room, err = s.Room()
			}
			short, dropped = need-room, 0
			continue
		}
		var victims []Key
		if victims, err = s.victims(spare, below); err == nil && len(victims) == 0 {
			return evicted, ErrNoRoom
		}
		// A little more than needed spares the next small files a search each.
		c, enough := s.begin(), short+min(s.Size/256, 1<<20)
		for _, k := range victims {
			if s.ledger.chunkBytes-c.next.chunkBytes >= enough || len(c.records) > 16*maxVictims {
				break
			}
			c.remove(k, Evicted)
		}
		if len(c.records) == 0 {
			c.note(cmp.Or(err, ErrDamaged)) // the victims have no recipes
		}
		for key := range c.records {
			dropped += int64(len(key))
		}
		short -= s.ledger.chunkBytes - c.next.chunkBytes
		if err = cmp.Or(err, c.commit()); err == nil {
			_, _, err = s.space.look(s.ledger.chunkBytes) // at once, before other programs' writes blur it
		}
	}
	// Space that a snapshot keeps never shows, so only half of the floor is lent against it.
	if err == nil && s.space.free-need < s.Free/2 {
		err = ErrFull
	}
	return evicted, err
}

func (s *Store) compact() error {
	if err := s.index.compact(); err != nil {
		return err
	}
	// The old tables are deleted in the background, and nothing need be evicted for them.
	all, tables := s.dir.indexBytes()
	s.indexBytes, s.grown = all-tables+s.index.tableBytes(), true
	s.publish()
	return nil
}

func (s *Store) victims(spare Key, below standing) (all []Key, err error) {
	limit := below.appendTo([]byte{uses})
	err = s.index.scan([]byte{uses}, nil, func(key, _ []byte) bool {
		if bytes.Compare(key, limit) >= 0 {
			return false
		}
		d := decoder{rest: key[1:]}
		d.standing()
		if k := d.key(); k != spare {
			all = append(all, k)
		}
		return len(all) < maxVictims
	})
	return all, err
}
