// Package store is the disk tier's directory: chunks in packs, and an index of
// the recipes that name them. docs/disk.md describes the format.
//
// Every call waits for the disk. Those that change something, and Close, are
// for one goroutine; the others may run beside it.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/pagemesh/pagemesh"
)

// Rank is a stripe's claim to room. Lower ones are evicted first.
type Rank uint8

// The ranks. Their numbers are part of the format.
const (
	// Superseded is that of a file's last version but one, whose chunks the next may reuse.
	Superseded Rank = iota
	Normal
	High
	// Pinned is never evicted for another stripe.
	Pinned
)

// Config describes a store.
type Config struct {
	// Size is the most bytes that it takes, and Free the least that it leaves.
	Size, Free int64
	// Lost hears of bytes that are no longer stored.
	Lost func(Key, Runs, Loss)
	// Rivalled, unless nil, reports whether another file with that inode number is known. Then no handle is guessed.
	Rivalled func(pagemesh.Identity) bool
	Log      *slog.Logger
}

// Loss is why bytes are no longer stored.
type Loss uint8

// The losses.
const (
	Evicted Loss = iota
	Removed
	Damaged
)

// Usage is what a store holds.
type Usage struct {
	// Bytes is the room that chunks and index take.
	Bytes int64
	// FileBytes is the data of all recipes, of which PinnedBytes is pinned.
	FileBytes, PinnedBytes int64
}

// Store is an open cache.
type Store struct {
	Config
	dir      *Dir
	index    *index
	usage    atomic.Pointer[Usage]
	bindings bindings

	// For the goroutine that makes changes.
	ledger     ledger
	space      space
	indexBytes int64
	// grown says that indexBytes is an estimate.
	grown bool
	// compacted is the change after which Trim has last shrunk the index of an empty store.
	compacted uint64
	// rebinding is the stripe at which Rebind goes on, if it has a handle.
	rebinding Key
	// migrated is the key at which Migrate goes on.
	migrated []byte
}

// Open opens the cache in a directory, or makes one. It reads neither recipes nor packs.
func Open(d *Dir, c Config) (*Store, error) {
	if err := d.prepare(); err != nil {
		return nil, err
	}
	return open(d, c, false)
}

// OpenReadOnly is Open for a disk that takes no writes. Every change fails, though Trim frees what it can.
func OpenReadOnly(d *Dir, c Config) (*Store, error) {
	if err := d.checkFormat(); err != nil {
		return nil, err
	}
	return open(d, c, true)
}

func open(d *Dir, c Config, readOnly bool) (*Store, error) {
	x, err := openIndex(d, c, readOnly)
	if err != nil {
		return nil, err
	}
	s := &Store{Config: c, dir: d, index: x, space: space{ask: d.free}}
	s.indexBytes, _ = d.indexBytes()
	var bad error
	err = x.scan([]byte{ledgers}, nil, func(key, record []byte) bool {
		if s.ledger.serial != 0 {
			bad = fmt.Errorf("%w: its index has lost a change", ErrDamaged)
		} else {
			s.ledger, bad = decodeLedger(key, record)
		}
		return bad == nil
	})
	if err = cmp.Or(err, bad, s.checkFirstChange()); err != nil {
		x.close()
		return nil, err
	}
	s.publish()
	return s, nil
}

// checkFirstChange finds the loss of the earliest changes, which leaves no ledger behind.
func (s *Store) checkFirstChange() error {
	mark, err := s.index.get([]byte{firstChange})
	if err == nil && mark == nil && s.ledger.serial != 0 {
		return fmt.Errorf("%w: its index has lost its first changes", ErrDamaged)
	}
	return err
}

// Close waits for the calls in progress. Later ones fail.
func (s *Store) Close() { s.index.close() }

// Usage does not wait for the disk.
func (s *Store) Usage() Usage { return *s.usage.Load() }

func (s *Store) publish() {
	s.usage.Store(&Usage{s.ledger.chunkBytes + s.indexBytes, s.ledger.fileBytes, s.ledger.pinnedBytes})
}

// Recipe returns what is stored of a stripe.
func (s *Store) Recipe(k Key) (Recipe, error) {
	record, err := s.match(recipes, k)
	r, bad := decodeRecipe(record)
	return r, cmp.Or(err, bad)
}

// Held returns the bytes that a stripe's recipe covers.
func (s *Store) Held(k Key) (Runs, error) {
	h, err := s.header(k)
	return h.held, err
}

func (s *Store) header(k Key) (header, error) {
	record, err := s.match(headers, k)
	h, bad := decodeHeader(record)
	return h, cmp.Or(err, bad)
}

// Find returns the pieces of another node's recipe whose chunks are stored here.
func (s *Store) Find(wanted Recipe) (found Recipe, err error) {
	for _, p := range wanted {
		record, err := s.index.get(p.Hash.key())
		if err != nil {
			return nil, err
		}
		if d := (decoder{rest: record}); record != nil {
			if stored := d.chunk(); stored.Length == p.Length {
				p.place, p.check = stored.place, stored.check
				found = append(found, p)
			}
		}
	}
	return found, nil
}

// Stripe is one line of a List.
type Stripe struct {
	Key
	Rank Rank
	Held Runs
}

// List returns up to limit stripes that follow a key, or the first ones.
func (s *Store) List(after *Key, limit int) ([]Stripe, error) {
	var from []byte
	if after != nil {
		from = append(after.in(headers), 0)
	}
	return s.list([]byte{headers}, from, limit)
}

// stripesOf returns those of all versions of a file, and those that may be.
func (s *Store) stripesOf(id pagemesh.Identity) ([]Stripe, error) {
	return s.search(Key{File: id.File}.in(headers)[:1+fileLength], nil, -1, func(k Key) bool { return k.Handle.Matches(id.Handle) })
}

// ofVersion returns up to limit stripes that have the key's file, handle and version, from the key on.
func (s *Store) ofVersion(k Key, limit int) ([]Stripe, error) {
	return s.search(k.in(headers)[:1+versionLength], k.in(headers), limit, func(other Key) bool { return other.Handle == k.Handle })
}

func (s *Store) list(prefix, from []byte, limit int) ([]Stripe, error) {
	return s.search(prefix, from, limit, func(Key) bool { return true })
}

func (s *Store) search(prefix, from []byte, limit int, wanted func(Key) bool) (all []Stripe, err error) {
	var bad error
	err = s.index.scan(prefix, from, func(key, record []byte) bool {
		d := decoder{rest: key[1:]}
		k := d.key()
		h, err := decodeHeader(record)
		bad = errors.Join(err, d.end())
		if wanted(k) {
			all = append(all, Stripe{k, h.rank, h.held})
		}
		return bad == nil && len(all) != limit
	})
	return slices.Clip(all), cmp.Or(err, bad)
}
