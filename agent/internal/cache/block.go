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
	read Stamp
}

// blockTable has the blocks of a file that has more than one. The store's limit bounds these alone:
// a small file's only block is part of its File, which lasts as long as the kernel's inode.
type blockTable struct {
	blocks map[pagemesh.Block]*block
	// fetched has those of blocks that have gained pages since the file was last closed.
	fetched map[pagemesh.Block]struct{}
}

func (b *block) index(page int) int { return (b.pages & pagemesh.PageRange(0, page)).Count() }

// sumsOf returns the sums of a run of pages that the block has.
func (b *block) sumsOf(run pagemesh.Pages) []pagemesh.Sum {
	return b.sums[b.index(run.First()):][:run.Count()]
}

func (b *block) put(run pagemesh.Pages, sums []pagemesh.Sum) {
	from, to := b.index(run.First()), b.index(run.First()+run.Count())
	b.pages |= run
	if n := b.pages.Count(); n > cap(b.sums) {
		// Append would make room for more pages than a block has.
		b.sums = append(make([]pagemesh.Sum, 0, min(max(n, 2*len(b.sums)), pagemesh.BlockPages)), b.sums...)
	}
	b.sums = slices.Replace(b.sums, from, to, sums...)
}

func (b *block) remove(pages pagemesh.Pages) {
	rest := b.pages &^ pages
	sums := make([]pagemesh.Sum, 0, rest.Count())
	for run := range rest.Runs() {
		sums = append(sums, b.sumsOf(run)...)
	}
	b.pages, b.sums = rest, sums
}

// block returns a block's record, or nil if it has no pages.
func (f *File) block(number pagemesh.Block) *block {
	switch {
	case f.large != nil:
		return f.large.blocks[number]
	case number == 0 && f.small.pages != 0:
		return &f.small
	}
	return nil
}

// addBlock returns a block's record, which must not be left empty.
func (f *File) addBlock(number pagemesh.Block) *block {
	if b := f.block(number); b != nil {
		return b
	}
	if f.version.Blocks() <= 1 {
		f.small = block{sums: f.firstSums[:0]}
		return &f.small
	}
	if f.large == nil {
		f.large = &blockTable{blocks: map[pagemesh.Block]*block{}}
	}
	b := new(block)
	f.large.blocks[number] = b
	f.store.blocks.Add(1)
	return b
}

// noteFetch follows addBlock for pages that a miss has brought.
func (f *File) noteFetch(number pagemesh.Block) {
	f.fetched = true
	if f.large == nil {
		return
	}
	if f.large.fetched == nil {
		f.large.fetched = map[pagemesh.Block]struct{}{}
	}
	f.large.fetched[number] = struct{}{}
}

// blockNumbers lists the blocks that have pages.
func (f *File) blockNumbers() []pagemesh.Block {
	switch {
	case f.large != nil:
		return slices.Collect(maps.Keys(f.large.blocks))
	case f.small.pages != 0:
		return []pagemesh.Block{0}
	}
	return nil
}

// Evict drops the sums of pages that the kernel no longer has.
func (f *File) Evict(e pagemesh.Extent) {
	f.mu.Lock()
	defer f.mu.Unlock()
	b := f.block(e.Block)
	if b == nil || b.pages&e.Pages == 0 {
		return
	}
	b.remove(e.Pages)
	if b.pages == 0 && f.large != nil {
		delete(f.large.blocks, e.Block)
		delete(f.large.fetched, e.Block)
		f.store.blocks.Add(-1)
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
	if held := f.block(b); held != nil {
		pages = held.pages
	}
	for fl := f.flights; fl != nil; fl = fl.next {
		// One that is complete counts through its sums, which an eviction may have taken.
		if fl.Extent.Block == b && fl.miss.epoch == f.epoch && !fl.ended {
			pages |= fl.Extent.Pages
		}
	}
	return pages
}

func (f *File) offered() (pagemesh.Version, []pagemesh.Block) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.version, f.blockNumbers()
}
