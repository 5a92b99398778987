package store

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
)

const (
	// maxRead is the most bytes in one call to the disk. With several in flight, one is checked while the next arrives.
	maxRead = 512 << 10
	// maxReaders bounds those calls for one Read.
	maxReaders = 4
)

var errMismatch = errors.New("a chunk does not match its checksum")

// Reading is checked bytes of a stripe. Release it.
type Reading struct {
	// Good is the bytes that it has.
	Good Runs
	// Bad are the pieces that could not be read, and Cause is why one of them could not.
	Bad   Recipe
	Cause error

	pieces  Recipe
	data    [][]byte // of each piece; nil if it is bad
	buffers []*buffer.Buffer
}

// Read reads and checks some pieces of this store's.
func (s *Store) Read(pieces Recipe) *Reading {
	r := &Reading{pieces: pieces, data: make([][]byte, len(pieces))}
	causes := make([]error, len(pieces))
	var readers sync.WaitGroup
	for from := 0; from < len(pieces); {
		whole, to := pieces[from].span(), from+1
		for ; to < len(pieces) && whole.precedes(pieces[to].span()) && whole.length+padded(pieces[to].Length) <= maxRead; to++ {
			whole.length += padded(pieces[to].Length)
		}
		into, first := buffer.Get(whole.length), from
		read := func() {
			n, err := s.dir.readPack(whole.place, into.Bytes())
			for i := first; i < to; i++ {
				at := int(pieces[i].place - whole.place)
				if data := into.Bytes()[at:][:pieces[i].Length]; at+len(data) <= n && pieces[i].matches(data) {
					r.data[i] = data
				} else {
					causes[i] = cmp.Or(err, errMismatch)
				}
			}
		}
		r.buffers, from = append(r.buffers, into), to
		if from < len(pieces) && len(r.buffers)%maxReaders != 0 {
			readers.Go(read)
		} else {
			read()
			readers.Wait()
		}
	}
	for i, p := range pieces {
		if causes[i] == nil {
			r.Good = r.Good.Add(Run{p.Offset, p.end()})
		} else if !s.dir.freed(p.place) {
			r.Bad, r.Cause = append(r.Bad, p), causes[i]
		}
	}
	return r
}

func (p Piece) matches(data []byte) bool { return xxhash.Sum64(data) == p.check }

// Copy fills into with the bytes from an offset on, which must all be Good.
func (r *Reading) Copy(offset int, into []byte) {
	for i := len(r.pieces) - len(r.pieces.after(offset)); len(into) > 0; i++ {
		n := copy(into, r.data[i][offset-r.pieces[i].Offset:])
		into, offset = into[n:], offset+n
	}
}

// Release frees the memory.
func (r *Reading) Release() {
	for _, b := range r.buffers {
		b.Release()
	}
	r.buffers, r.data = nil, nil
}

// Disown takes pieces that failed their check out of a stripe's recipe, and keeps
// other recipes from reusing their chunks. It returns how many chunks were damaged:
// a read also fails if its chunk is evicted meanwhile.
func (s *Store) Disown(k Key, bad Recipe) (damaged int, err error) {
	c := s.begin()
	for _, p := range bad {
		if c.count(numbered(refs, uint64(p.place)), 0) > 0 {
			c.unname(p)
			damaged++
		}
	}
	twins, err := s.Twins(k) // the pieces may be from one whose handle was guessed
	c.note(err)
	for _, twin := range twins {
		h, old := c.stripe(twin.Key)
		rest := slices.DeleteFunc(slices.Clone(old), func(p Piece) bool { return slices.Contains(bad, p) })
		if len(rest) < len(old) {
			c.setRecipe(twin.Key, h, old, rest, Damaged)
		}
	}
	return damaged, c.commit()
}
