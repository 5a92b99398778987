package cache

import (
	"maps"
	"slices"

	"github.com/pagemesh/pagemesh"
)

// block has the sums of the pages of one block that may be offered.
type block struct {
	pages pagemesh.Pages
	sums  []pagemesh.Sum // one for each of pages, in order
	// read is when pages last came from the origin. They are offered only once
	// the server has shown the same version after that.
	read    Stamp
	fetched bool // is in File.fetched
}

func (b *block) index(page int) int { return (b.pages & pagemesh.PageRange(0, page)).Count() }

// sumsOf returns the sums of a run of pages that the block has.
func (b *block) sumsOf(run pagemesh.Pages) []pagemesh.Sum {
	return b.sums[b.index(run.First()):][:run.Count()]
}

func (b *block) put(run pagemesh.Pages, sums []pagemesh.Sum) {
	from, to := b.index(run.First()), b.index(run.First()+run.Count())
	b.sums = slices.Concat(b.sums[:from], sums, b.sums[to:])
	b.pages |= run
}

func (b *block) remove(pages pagemesh.Pages) {
	rest := b.pages &^ pages
	sums := make([]pagemesh.Sum, 0, rest.Count())
	for run := range rest.Runs() {
		sums = append(sums, b.sumsOf(run)...)
	}
	b.pages, b.sums = rest, sums
}

// block returns a block's record, which must not be left empty.
func (f *File) block(number pagemesh.Block) *block {
	b := f.blocks[number]
	if b == nil {
		if f.blocks == nil {
			f.blocks = map[pagemesh.Block]*block{}
		}
		b = &block{}
		f.blocks[number] = b
		f.count(1)
	}
	return b
}

// count adds to the blocks that the store's limit bounds. A small file's is not
// among them: it takes less than the file's own record, which lasts as long as the kernel's inode.
func (f *File) count(blocks int) {
	if f.version.Blocks() > 1 {
		f.store.blocks.Add(int64(blocks))
	}
}

// Evict drops the sums of pages that the kernel no longer has.
func (f *File) Evict(e pagemesh.Extent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	b := f.blocks[e.Block]
	if b == nil || b.pages&e.Pages == 0 {
		return
	}
	if b.remove(e.Pages); b.pages == 0 {
		delete(f.blocks, e.Block)
		f.count(-1)
	}
	f.report(e.Block, Evicted)
}

// Holds returns the pages of a block that this node has of a version, or is fetching.
func (f *File) Holds(v pagemesh.Version, b pagemesh.Block) pagemesh.Pages {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.vouched() || v != f.version {
		return 0
	}
	var pages pagemesh.Pages
	if held := f.blocks[b]; held != nil {
		pages = held.pages
	}
	for _, flight := range f.flights {
		// One that has landed counts through its sums, which an eviction may have taken.
		if flight.Extent.Block == b && flight.epoch == f.epoch && !flight.ended {
			pages |= flight.Extent.Pages
		}
	}
	return pages
}

func (f *File) offered() (pagemesh.Version, []pagemesh.Block) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.version, slices.Collect(maps.Keys(f.blocks))
}
