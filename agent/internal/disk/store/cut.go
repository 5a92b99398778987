package store

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"sort"

	chunkers "github.com/PlakarKorp/go-cdc-chunkers"
	_ "github.com/PlakarKorp/go-cdc-chunkers/chunkers/jc" // registers the algorithm
	"github.com/cespare/xxhash/v2"
	"github.com/zeebo/blake3"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
)

// Other values would cut elsewhere, and share no chunk with what is stored here or on peers.
const (
	algorithm                       = "jc-v1.0.0"
	minChunk, normalChunk, maxChunk = 8 << 10, 64 << 10, 256 << 10
)

// cutting merges new bytes into a recipe.
//
// Each gapless run of a stripe is cut as if it had arrived in one piece. So a
// piece that ends where new bytes begin is cut again with them, and so are the
// pieces after them, until a cut falls where one fell before.
type cutting struct {
	store *Store
	old   Recipe
	parts []Part // in order, and disjoint from each other and from old
	// at is the offset that Read goes on from, and loaded is the old piece that it read last.
	at     int
	loaded *Reading

	recipe Recipe
	// made are the pieces that are not taken over from old.
	made    []madePiece
	buffers []*buffer.Buffer
	filled  int // of the last buffer
}

type madePiece struct {
	index int // in recipe
	// sectors has the chunk and its padding. Those of neighbours adjoin, unless a new buffer starts.
	sectors []byte
	buffer  int
}

// unreadable is the error of a cutting that needs an old piece, and finds it bad.
type unreadable struct{ *Reading }

func (u unreadable) Error() string { return u.Cause.Error() }

// Read gives the stripe's bytes up to the next gap.
func (c *cutting) Read(into []byte) (n int, err error) {
	i := sort.Search(len(c.parts), func(i int) bool { return c.parts[i].end() > c.at })
	if i < len(c.parts) && c.parts[i].Offset <= c.at {
		n = copy(into, c.parts[i].Data[c.at-c.parts[i].Offset:])
	} else if next := c.old.after(c.at); len(next) == 0 || next[0].Offset > c.at {
		return 0, io.EOF
	} else {
		if c.loaded == nil || c.loaded.pieces[0] != next[0] {
			c.unload()
			c.loaded = c.store.Read(next[:1])
		}
		if len(c.loaded.Bad) > 0 {
			return 0, unreadable{c.loaded}
		}
		n = min(len(into), next[0].end()-c.at)
		c.loaded.Copy(c.at, into[:n])
	}
	c.at += n
	return n, nil
}

func (c *cutting) cut() error {
	window := buffer.Get(2 * maxChunk)
	defer window.Release()
	chunker, err := chunkers.NewChunkerBuffer(algorithm, c, &chunkers.ChunkerOpts{MinSize: minChunk, NormalSize: normalChunk, MaxSize: maxChunk}, window.Bytes())
	if err != nil {
		return err
	}
	old, at := c.old, 0
	for _, part := range c.parts {
		if part.end() <= at {
			continue
		}
		for ; len(old) > 0 && old[0].end() < part.Offset; old = old[1:] {
			c.recipe = append(c.recipe, old[0])
		}
		at = part.Offset
		if len(old) > 0 && old[0].end() == at {
			at = old[0].Offset
		}
		c.at = at
		chunker.Reset(c)
		for at < part.end() || len(old) == 0 || old[0].Offset != at {
			chunk, err := chunker.Next()
			if err != nil && !errors.Is(err, io.EOF) {
				return err
			} else if len(chunk) == 0 {
				break
			}
			c.stage(at, chunk)
			at += len(chunk)
			old = old.after(at)
		}
	}
	c.recipe = append(c.recipe, old...)
	return nil
}

func (c *cutting) stage(offset int, chunk []byte) {
	length := padded(len(chunk))
	if len(c.buffers) == 0 || c.filled+length > buffer.Max {
		c.buffers, c.filled = append(c.buffers, buffer.Get(buffer.Max)), 0
	}
	last := len(c.buffers) - 1
	sectors := c.buffers[last].Bytes()[c.filled:][:length]
	clear(sectors[copy(sectors, chunk):])
	c.filled += length
	c.made = append(c.made, madePiece{len(c.recipe), sectors, last})
	c.recipe = append(c.recipe, Piece{Offset: offset, Length: len(chunk), Hash: blake3.Sum256(chunk), check: xxhash.Sum64(chunk)})
}

func (c *cutting) unload() {
	if c.loaded != nil {
		c.loaded.Release()
	}
}

func (c *cutting) release() {
	c.unload()
	for _, b := range c.buffers {
		b.Release()
	}
}

// newParts returns the bytes of the parts that are not held, once each and in order.
func newParts(held Runs, parts []Part) (fresh []Part) {
	held = slices.Clone(held)
	for _, p := range parts {
		for _, gap := range held.Gaps(Run{p.Offset, p.end()}) {
			fresh = append(fresh, Part{gap.From, p.Data[gap.From-p.Offset : gap.To-p.Offset], p.Own})
			held = held.Add(gap)
		}
	}
	slices.SortFunc(fresh, func(a, b Part) int { return cmp.Compare(a.Offset, b.Offset) })
	return fresh
}
