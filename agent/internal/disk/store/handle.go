package store

import (
	"sync"

	"github.com/pagemesh/pagemesh"
)

// Stripes from format 1, and from origins without file handles, have the handle 0. All
// those of a file version go to the first handle that asks for one, and then to no other.

const (
	// maxBindings bounds those that wait for Rebind. Beyond it, such stripes count as missing.
	maxBindings = 1 << 18
	// maxMoved bounds the stripes of one Rebind, and so the memory that it takes.
	maxMoved = 64
)

// bindings are the file versions that have been given a handle which the index does not show yet.
type bindings struct {
	mu      sync.Mutex // guards handles; nothing is called under it
	handles map[Key]pagemesh.Handle
}

// bind reports whether the version has the key's handle now.
func (b *bindings) bind(k Key) bool {
	version := k.with(0).First()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.handles == nil {
		b.handles = map[Key]pagemesh.Handle{}
	}
	if b.handles[version] == 0 && len(b.handles) < maxBindings {
		b.handles[version] = k.Handle
	}
	return b.handles[version] == k.Handle
}

// next returns a version with its handle, or the zero Key.
func (b *bindings) next() Key {
	b.mu.Lock()
	defer b.mu.Unlock()
	for version, h := range b.handles {
		return version.with(h)
	}
	b.handles = nil // it would keep its memory
	return Key{}
}

func (b *bindings) done(k Key) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.handles, k.with(0).First())
}

// Twins returns the stripes that differ from a key in nothing but the handle, if in that.
func (s *Store) Twins(k Key) ([]Stripe, error) { return s.list(k.with(0).in(headers), nil, -1) }

// match returns a stripe's record in a table. Where a handle is unknown, it takes one that can be the file's.
func (s *Store) match(table byte, k Key) ([]byte, error) {
	if k.Handle == 0 {
		if record, err := s.index.get(k.in(table)); record != nil || err != nil {
			return record, err
		}
		twins, err := s.Twins(k)
		if err != nil || len(twins) != 1 || s.rivalled(twins[0].Key) {
			return nil, err
		}
		return s.index.get(twins[0].in(table))
	}
	// Rebind moves records meanwhile, so they are sought first where they come from.
	from, to := k.with(0).in(table), k.in(table)
	unbound, err := s.index.get(from)
	if err != nil {
		return nil, err
	}
	if own, err := s.index.get(to); own != nil || err != nil || unbound == nil || s.rivalled(k) || !s.bindings.bind(k) {
		return own, err
	}
	// Another handle may have taken the version, and been done with it, since the first look.
	if unbound, err = s.index.get(from); unbound != nil || err != nil {
		return unbound, err
	}
	return s.index.get(to)
}

func (s *Store) rivalled(k Key) bool { return s.Rivalled != nil && s.Rivalled(k.Identity()) }

// Rebind records some of the handles that reads have given to stripes, and reports whether there may be more.
func (s *Store) Rebind() (more bool, err error) {
	if s.rebinding.Handle == 0 {
		s.rebinding = s.bindings.next()
		if s.rebinding.Handle == 0 {
			return false, nil
		}
	}
	unbound, err := s.ofVersion(s.rebinding.with(0), maxMoved)
	c := s.begin()
	c.note(err)
	if claim, ok := c.claimOf(s.rebinding.with(0).First()); ok {
		c.setClaim(s.rebinding.with(0).First(), nil)
		c.setClaim(s.rebinding.First(), &claim)
	}
	for _, old := range unbound {
		h, r := c.stripe(old.Key)
		if k := old.with(s.rebinding.Handle); len(c.headerOf(k).held) == 0 {
			c.setRecipe(k, h, nil, r, Removed)
			c.setRecipe(old.Key, h, r, nil, Removed)
			c.losses = c.losses[:len(c.losses)-1]
		} else {
			c.remove(old.Key, Removed)
		}
	}
	if err := c.commit(); err != nil {
		return false, err
	}
	if len(unbound) < maxMoved {
		s.bindings.done(s.rebinding)
		s.rebinding = Key{}
	} else {
		s.rebinding.Stripe = unbound[maxMoved-1].Stripe + 1
	}
	return true, nil
}
