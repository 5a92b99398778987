package store

import (
	"cmp"
	"slices"
	"sort"

	"github.com/pagemesh/pagemesh"
)

// StripeSize is the most bytes that one recipe describes. Offsets in this package count from a stripe's start.
const StripeSize = pagemesh.StripeBlocks * pagemesh.BlockSize

// Key names a stripe of a file version.
type Key struct {
	File    pagemesh.File    `cbor:"1,keyasint"`
	Version pagemesh.Version `cbor:"2,keyasint"`
	Stripe  pagemesh.Stripe  `cbor:"3,keyasint"`
	Handle  pagemesh.Handle  `cbor:"4,keyasint,omitempty"`
}

// KeyOf names a stripe.
func KeyOf(id pagemesh.Identity, v pagemesh.Version, s pagemesh.Stripe) Key {
	return Key{File: id.File, Handle: id.Handle, Version: v, Stripe: s}
}

// Identity returns the file's.
func (k Key) Identity() pagemesh.Identity { return pagemesh.Identity{File: k.File, Handle: k.Handle} }

// First returns the key of the first stripe, which stands for the file version.
func (k Key) First() Key {
	k.Stripe = 0
	return k
}

func (k Key) with(h pagemesh.Handle) Key {
	k.Handle = h
	return k
}

// Length returns the bytes that the file has in the stripe.
func (k Key) Length() int {
	return int(max(0, min(StripeSize, k.Version.Size-int64(k.Stripe)*StripeSize)))
}

// Run returns the bytes of a gapless extent of the stripe.
func (k Key) Run(e pagemesh.Extent) Run {
	from := int(e.Offset() % StripeSize)
	return Run{from, from + e.Length(k.Version.Size)}
}

// Block returns the stripe's block with the given index.
func (k Key) Block(i int) pagemesh.Block {
	return pagemesh.Block(k.Stripe)*pagemesh.StripeBlocks + pagemesh.Block(i)
}

// Hash is the BLAKE3 hash of a chunk.
type Hash [32]byte

// Piece is a chunk at an offset.
type Piece struct {
	Offset int  `cbor:"1,keyasint"`
	Length int  `cbor:"2,keyasint"`
	Hash   Hash `cbor:"3,keyasint"`
	place  place
	// check is the chunk's XXH64. Reads compare that, which takes a fifth of the time of its hash.
	check uint64
}

func (p Piece) end() int   { return p.Offset + p.Length }
func (p Piece) span() span { return span{p.place, padded(p.Length)} }

// Recipe is the pieces of a stripe, in order. It may have gaps.
type Recipe []Piece

// Valid reports whether the pieces are in order, within a stripe, and each of a length that a chunk can have.
func (r Recipe) Valid() bool {
	end := 0
	for _, p := range r {
		if p.Offset < end || p.Length <= 0 || p.Length > maxChunk || p.Offset > StripeSize-p.Length {
			return false
		}
		end = p.end()
	}
	return true
}

// after returns the pieces that end after an offset.
func (r Recipe) after(offset int) Recipe {
	return r[sort.Search(len(r), func(i int) bool { return r[i].end() > offset }):]
}

// Touching returns the pieces that have a byte in one of the runs.
func (r Recipe) Touching(runs Runs) (found Recipe) {
	for _, run := range runs {
		for r = r.after(run.From); len(r) > 0 && r[0].Offset < run.To; r = r[1:] {
			found = append(found, r[0])
		}
	}
	return found
}

// Runs returns the bytes that the pieces cover.
func (r Recipe) Runs() (runs Runs) {
	for _, p := range r {
		runs = runs.Add(Run{p.Offset, p.end()})
	}
	return runs
}

// Run is the bytes from From up to To.
type Run struct{ From, To int }

// Runs is a set of bytes: runs in order, of which no two touch.
type Runs []Run

// Add is the union. Like append, it may change the runs that it is given.
func (rs Runs) Add(r Run) Runs {
	from, _ := slices.BinarySearchFunc(rs, r.From, func(have Run, at int) int { return cmp.Compare(have.To, at) })
	to := from
	for ; to < len(rs) && rs[to].From <= r.To; to++ {
		r = Run{min(r.From, rs[to].From), max(r.To, rs[to].To)}
	}
	return slices.Replace(rs, from, to, r)
}

// Gaps returns the parts of r that are not in the set.
func (rs Runs) Gaps(r Run) (gaps Runs) {
	for _, have := range rs[sort.Search(len(rs), func(i int) bool { return rs[i].To > r.From }):] {
		if have.From >= r.To {
			break
		}
		if have.From > r.From {
			gaps = append(gaps, Run{r.From, have.From})
		}
		r.From = have.To
	}
	if r.From < r.To {
		gaps = append(gaps, r)
	}
	return gaps
}

// Bytes returns the size of the set.
func (rs Runs) Bytes() (n int) {
	for _, r := range rs {
		n += r.To - r.From
	}
	return n
}

// Pages has some pages of each block of a stripe.
type Pages [pagemesh.StripeBlocks]pagemesh.Pages

// Of returns those of a block.
func (p *Pages) Of(b pagemesh.Block) pagemesh.Pages { return p[b%pagemesh.StripeBlocks] }

// Pages returns the pages that have all their bytes in the set.
func (rs Runs) Pages(k Key) (pages Pages) {
	for _, r := range rs {
		if r.To == k.Length() {
			r.To = padded(r.To) // a file's last page may be short
		}
		from := padded(r.From)
		for _, e := range pagemesh.Extents(int64(from), int64(r.To/pagemesh.PageSize*pagemesh.PageSize-from)) {
			pages[e.Block] |= e.Pages
		}
	}
	return pages
}
