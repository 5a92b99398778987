package disk

import (
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
)

// The kernel asks for the next window of a stream only once the reader has reached
// the last. Left at that, the disk would idle while pages are checked and copied.
const (
	// A stream is kept aheadUnits ahead, in units of unitSize.
	unitSize   = 1 << 20
	aheadUnits = 4
	// leastStreamed is the shortest read that counts towards a stream.
	leastStreamed = unitSize / 2
	maxStreams    = 8
	maxUnits      = 24
	// unitLasts is how long a unit waits for its reader.
	unitLasts = time.Second
)

// ahead reads on where programs stream from the disk.
type ahead struct {
	mu      sync.Mutex // guards the rest; nothing is called under it
	streams []stream   // the latest last
	units   map[unitKey]*unit
}

// stream is a file version that has been read up to an offset, and read ahead up to a unit.
type stream struct {
	file           Key // with stripe 0
	reached, ahead int64
}

// unitKey has the unit's offset in its stripe.
type unitKey struct {
	Key
	offset int
}

type unit struct {
	// mu guards the rest. It is held from the start until the disk has answered, or been given up.
	mu      sync.Mutex
	reading *store.Reading // nil if it has nothing, or no more
	left    int
}

func streamOf(k Key, r store.Run) (file Key, from, to int64) {
	start := int64(k.Stripe) * store.StripeSize
	return k.First(), start + int64(r.From), start + int64(r.To)
}

// find returns the stream that a read goes on with, or -1. Reads in flight overtake each other.
func (a *ahead) find(file Key, from int64) int {
	return slices.IndexFunc(a.streams, func(s stream) bool {
		return s.file == file && from >= s.reached-aheadUnits*unitSize && from <= s.reached+aheadUnits*unitSize
	})
}

// hit takes note of a long read that the disk has filled.
func (a *ahead) hit(k Key, r store.Run) {
	file, from, to := streamOf(k, r)
	a.mu.Lock()
	defer a.mu.Unlock()
	s := stream{file: file}
	if i := a.find(file, from); i >= 0 {
		s, a.streams = a.streams[i], slices.Delete(a.streams, i, i+1)
	} else if len(a.streams) == maxStreams {
		a.streams = slices.Delete(a.streams, 0, 1)
	}
	s.reached = max(s.reached, to)
	a.streams = append(a.streams, s)
}

// plan returns the units to read, locked, if a long read goes on with a stream.
func (a *ahead) plan(k Key, r store.Run) map[unitKey]*unit {
	file, from, to := streamOf(k, r)
	a.mu.Lock()
	defer a.mu.Unlock()
	i := a.find(file, from)
	if i < 0 {
		return nil
	}
	if a.units == nil {
		a.units = map[unitKey]*unit{}
	}
	s, planned := &a.streams[i], map[unitKey]*unit{}
	s.ahead = max(s.ahead, (to+unitSize-1)/unitSize*unitSize)
	for ; s.ahead < min(k.Version.Size, to+aheadUnits*unitSize) && len(a.units) < maxUnits; s.ahead += unitSize {
		key := unitKey{file, int(s.ahead % store.StripeSize)}
		key.Stripe = pagemesh.Stripe(s.ahead / store.StripeSize)
		if a.units[key] == nil {
			u := new(unit)
			u.mu.Lock()
			a.units[key], planned[key] = u, u
		}
	}
	return planned
}

func (t *Tier) readAhead(k Key, r store.Run) {
	for key, u := range t.ahead.plan(k, r) {
		go func() { // within bounds its life
			defer u.mu.Unlock()
			run := store.Run{From: key.offset, To: min(key.offset+unitSize, key.Length())}
			u.reading, u.left = t.load(key.Key, store.Runs{run}, recipeOf(key.Key)), run.To-run.From
			time.AfterFunc(unitLasts, func() {
				u.mu.Lock()
				defer u.mu.Unlock()
				t.ahead.drop(key, u)
			})
		}()
	}
}

// fill gives the wants, which lie within a run, what has been read ahead.
func (a *ahead) fill(k Key, r store.Run, wants []Want) (bytes int) {
	for offset := r.From / unitSize * unitSize; offset < r.To; offset += unitSize {
		key := unitKey{k, offset}
		a.mu.Lock()
		u := a.units[key]
		a.mu.Unlock()
		if u == nil {
			continue
		}
		u.mu.Lock()
		if u.reading != nil {
			bytes += deliver(k, u.reading, wants)
		}
		u.left -= min(r.To, offset+unitSize) - max(r.From, offset)
		if u.left <= 0 {
			a.drop(key, u)
		}
		u.mu.Unlock()
	}
	return bytes
}

// drop needs the unit's lock.
func (a *ahead) drop(key unitKey, u *unit) {
	if u.reading != nil {
		u.reading.Release()
		u.reading = nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.units[key] == u {
		delete(a.units, key)
	}
}
