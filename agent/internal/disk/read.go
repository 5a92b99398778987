package disk

import (
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Want is a gapless extent, and the memory for its bytes.
type Want struct {
	Extent pagemesh.Extent
	Data   []byte
	// Missing are the pages that Data does not have yet.
	Missing pagemesh.Pages
}

// Read fills the missing pages that the disk has of a file version, for a program
// on this node, and returns their bytes. The wants are neighbours in one stripe.
func (t *Tier) Read(k Key, priority policy.Priority, wants []Want) int {
	if priority == policy.Never {
		t.forbid(k)
		return 0
	}
	whole := store.Run{From: k.Run(wants[0].Extent).From, To: k.Run(wants[len(wants)-1].Extent).To}
	long := whole.To-whole.From >= leastStreamed
	if long {
		t.readAhead(k, whole)
	}
	n := t.ahead.fill(k, whole, wants) + t.fill(k, wants, recipeOf(k))
	if n > 0 {
		t.use(k, rankOf(priority))
		if long {
			t.ahead.hit(k, whole)
		}
	}
	return n
}

// forbid has a file dropped that was stored before its rule said never.
func (t *Tier) forbid(k Key) {
	if t.Holds(k) != (store.Pages{}) {
		t.hint(func(w *writer) {
			w.change(func(s *store.Store) error { return s.Remove(k.Identity(), store.Pinned) })
		})
	}
}

// Serve is Read for a peer.
func (t *Tier) Serve(k Key, wants []Want) int {
	n := t.fill(k, wants, recipeOf(k))
	if n > 0 {
		t.use(k, store.Superseded) // which leaves its rank
	}
	return n
}

// Reuse is Read by a holder's recipe of the stripe, from the chunks of any file.
func (t *Tier) Reuse(k Key, recipe Recipe, wants []Want) int {
	return t.fill(k, wants, func(s *store.Store, wanted store.Runs) (store.Recipe, error) {
		return s.Find(recipe.Touching(wanted))
	})
}

// finder returns the stored pieces that have some wanted bytes.
type finder func(s *store.Store, wanted store.Runs) (store.Recipe, error)

func recipeOf(k Key) finder {
	return func(s *store.Store, wanted store.Runs) (store.Recipe, error) {
		recipe, err := s.Recipe(k)
		return recipe.Touching(wanted), err
	}
}

func (t *Tier) fill(k Key, wants []Want, find finder) int {
	var wanted store.Runs
	for _, w := range wants {
		for run := range w.Missing.Runs() {
			wanted = wanted.Add(k.Run(pagemesh.Extent{Block: w.Extent.Block, Pages: run}))
		}
	}
	reading := t.load(k, wanted, find)
	if reading == nil {
		return 0
	}
	defer reading.Release()
	return deliver(k, reading, wants)
}

// load returns nil if the disk has nothing, or is late. It fills memory of its own, so that a late read cannot write into a reply.
func (t *Tier) load(k Key, wanted store.Runs, find finder) *store.Reading {
	if len(wanted) == 0 {
		return nil
	}
	reading, _ := within(t, func(s *store.Store) (*store.Reading, error) {
		pieces, err := find(s, wanted)
		if err != nil || len(pieces) == 0 {
			return nil, err
		}
		reading := s.Read(pieces)
		if len(reading.Bad) > 0 {
			t.disown(s, k, reading.Bad, reading.Cause)
		}
		return reading, nil
	})
	return reading
}

func deliver(k Key, reading *store.Reading, wants []Want) (bytes int) {
	good := reading.Good.Pages(k)
	for i := range wants {
		w := &wants[i]
		start := k.Run(w.Extent).From
		for pages := range (w.Missing & good.Of(w.Extent.Block)).Runs() {
			run := k.Run(pagemesh.Extent{Block: w.Extent.Block, Pages: pages})
			reading.Copy(run.From, w.Data[run.From-start:run.To-start])
			w.Missing, bytes = w.Missing&^pages, bytes+run.To-run.From
		}
	}
	return bytes
}

func (t *Tier) use(k Key, rank store.Rank) {
	t.mu.Lock()
	defer t.mu.Unlock()
	earlier, known := t.uses[k]
	if t.uses == nil {
		t.uses = map[Key]store.Use{}
	}
	if known || len(t.uses) < maxUses {
		t.uses[k] = store.Use{Key: k, At: time.Now(), Rank: max(rank, earlier.Rank)}
	}
}

// Holds returns the pages that the disk has of a stripe, or none if it does not answer.
func (t *Tier) Holds(k Key) store.Pages {
	held, _ := within(t, func(s *store.Store) (store.Runs, error) { return s.Held(k) })
	return held.Pages(k)
}

// Twins returns the stored stripes that differ from a key in nothing but the handle, or none if the disk does not answer.
func (t *Tier) Twins(k Key) []store.Stripe {
	twins, _ := within(t, func(s *store.Store) ([]store.Stripe, error) { return s.Twins(k) })
	return twins
}

// AddHeld is part of discard.Holder.
func (t *Tier) AddHeld(file pagemesh.File, v pagemesh.Version, extents []pagemesh.Extent) {
	for _, twin := range t.Twins(Key{File: file, Version: v, Stripe: extents[0].Block.Stripe()}) {
		stored := twin.Held.Pages(twin.Key)
		for i, e := range extents {
			extents[i].Pages |= stored.Of(e.Block)
		}
	}
}

// Empty reports whether there is no chunk to read.
func (t *Tier) Empty() bool {
	s := t.condition.Load().store
	return s == nil || s.Usage().FileBytes == 0
}
