package cache

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/pagemesh/pagemesh"
)

// savedBlocks bounds one Saved, and so the time for which it holds its file's lock.
const savedBlocks = 1024

// Saved is sums of a file version, on their way to the next worker. That may be of a later release: add
// fields, but change the meaning of none. Sums say what the bytes are, not that the kernel still has them,
// so a Saved may be of any age. Every page is checked against its sum before it leaves the node.
type Saved struct {
	File    pagemesh.File    `cbor:"1,keyasint"`
	Handle  pagemesh.Handle  `cbor:"2,keyasint,omitempty"`
	Version pagemesh.Version `cbor:"3,keyasint"`
	Blocks  []savedBlock     `cbor:"4,keyasint"`
}

type savedBlock struct {
	Extent pagemesh.Extent `cbor:"1,keyasint"`
	// Sums has four bytes, big-endian, for each page.
	Sums []byte `cbor:"2,keyasint"`
	// Confirmed says that the server has shown the version since the pages were read.
	Confirmed bool `cbor:"3,keyasint,omitempty"`
}

// Save yields the file's sums.
func (f *File) Save() iter.Seq[Saved] {
	return func(yield func(Saved) bool) {
		_, blocks := f.offered()
		for some := range slices.Chunk(blocks, savedBlocks) {
			if !yield(f.save(some)) {
				return
			}
		}
	}
}

func (f *File) save(blocks []pagemesh.Block) Saved {
	f.mu.Lock()
	defer f.mu.Unlock()
	l := Saved{File: f.id.File, Handle: f.id.Handle, Version: f.version}
	for _, number := range blocks {
		b := f.block(number)
		if b == nil {
			continue
		}
		sums := make([]byte, 0, 4*len(b.sums))
		for _, sum := range b.sums {
			sums = binary.BigEndian.AppendUint32(sums, uint32(sum))
		}
		l.Blocks = append(l.Blocks, savedBlock{pagemesh.Extent{Block: number, Pages: b.pages}, sums, f.confirmed >= b.read})
	}
	return l
}

// Restore offers the pages of a Saved again, if the file has been resumed with its version and nothing has
// changed since. If the probes have followed all of its pages, it leaves out those that they know to be gone.
func (f *File) Restore(l Saved, followed bool) {
	defer f.store.trim()
	for _, b := range f.restore(l) {
		if followed {
			f.Evict(pagemesh.Extent{Block: b, Pages: ^f.inode.Resident(b)})
		}
		f.store.listener.Changed(l.File, l.Version, b, Resting)
	}
}

func (f *File) restore(l Saved) (added []pagemesh.Block) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.epoch != 1 || f.tainted || !f.known || f.version != l.Version || f.id.File != l.File || !f.id.Handle.Matches(l.Handle) {
		return nil
	}
	for _, old := range l.Blocks {
		e := old.Extent
		if len(old.Sums) != 4*e.Pages.Count() || e.Pages == 0 || uint64(e.Block) >= uint64(l.Version.Blocks()) {
			continue
		}
		inherited := block{pages: e.Pages, sums: make([]pagemesh.Sum, e.Pages.Count())}
		for i := range inherited.sums {
			inherited.sums[i] = pagemesh.Sum(binary.BigEndian.Uint32(old.Sums[4*i:]))
		}
		b := f.addBlock(e.Block)
		for run := range (e.Pages &^ b.pages).Runs() {
			b.put(run, inherited.sumsOf(run))
		}
		if !old.Confirmed {
			b.read = Now()
		}
		added = append(added, e.Block)
	}
	return added
}
