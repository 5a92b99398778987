package store

import (
	"bytes"
	"errors"
	"io/fs"
	"math"
	"slices"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
)

// On a full disk, an eviction frees its chunks before the index has room to record it.
// Until it is recorded, perhaps by another process, recipes name chunks that are gone but not damaged.

// freed reports whether a place is that of such a chunk.
func (d *Dir) freed(p place) bool {
	holes := d.unrecorded.Load()
	return holes != nil && slices.ContainsFunc(*holes, func(s span) bool { return s.place <= p && p < s.end() })
}

// recordEvictions removes the stripes of such an eviction. They are still the first in line, but for one that it may have spared.
func (s *Store) recordEvictions() error {
	victims, err := s.victims(Key{}, standing{Pinned, math.MaxInt64})
	c, whole := s.begin(), 0
	c.note(err)
	for _, k := range victims {
		_, r := c.stripe(k)
		if len(r) == 0 || whole == 2 {
			break
		}
		// A chunk that others share may have stayed for their sake.
		users := func(p Piece) int { return c.count(numbered(refs, uint64(p.place)), 0) }
		if p := slices.MinFunc(r, func(a, b Piece) int { return users(a) - users(b) }); s.punched(p) {
			c.remove(k, Evicted)
		} else if users(p) == 1 {
			whole++
		}
	}
	if err = c.commit(); err == nil {
		s.dir.unrecorded.Store(nil)
	}
	return err
}

// punched reports whether there is a hole where a chunk should be.
func (s *Store) punched(p Piece) bool {
	into := buffer.Get(padded(p.Length))
	defer into.Release()
	n, err := s.dir.readPack(p.place, into.Bytes())
	if err != nil || n < p.Length {
		return errors.Is(err, fs.ErrNotExist)
	}
	return isZero(into.Bytes()[:p.Length]) && !p.matches(into.Bytes()[:p.Length])
}

func isZero(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }
