package pagemesh

import (
	"hash/crc32"
	"iter"
	"math/bits"
)

const (
	// PageSize is the unit of transfer and of checksums, whatever the kernel's page size.
	PageSize = 4096
	// BlockPages is the number of pages in a block.
	BlockPages = 64
	// BlockSize is the unit of the directory.
	BlockSize = BlockPages * PageSize
	// StripeBlocks is the number of neighbouring blocks that share a coordinator.
	StripeBlocks = 64
)

// Block numbers the blocks of a file from 0.
type Block uint64

// Stripe numbers the stripes of a file from 0.
type Stripe uint64

// Offset returns the position of the block's first byte.
func (b Block) Offset() int64 { return int64(b) * BlockSize }

// Stripe returns the stripe that the block lies in.
func (b Block) Stripe() Stripe { return Stripe(b / StripeBlocks) }

// Pages is a set of pages of one block. Bit 0 is its first page.
type Pages uint64

// PageRange returns the set of count pages that starts at first.
func PageRange(first, count int) Pages { return (1<<count - 1) << first }

// Count returns the number of pages in the set.
func (p Pages) Count() int { return bits.OnesCount64(uint64(p)) }

// First returns the lowest page in the set, or BlockPages if it is empty.
func (p Pages) First() int { return bits.TrailingZeros64(uint64(p)) }

// Contains reports whether every page of q is in p.
func (p Pages) Contains(q Pages) bool { return q&^p == 0 }

// IsRun reports whether the set is not empty and has no gap.
func (p Pages) IsRun() bool { return p != 0 && p == PageRange(p.First(), p.Count()) }

// Runs yields the gapless parts of the set, lowest first.
func (p Pages) Runs() iter.Seq[Pages] {
	return func(yield func(Pages) bool) {
		for rest := p; rest != 0; {
			first := rest.First()
			run := PageRange(first, (^(rest >> first)).First())
			if !yield(run) {
				return
			}
			rest &^= run
		}
	}
}

// Extent names some pages of one block.
type Extent struct {
	Block Block `cbor:"1,keyasint"`
	Pages Pages `cbor:"2,keyasint"`
}

// Extents returns the pages that the byte range touches, block by block.
func Extents(offset, length int64) []Extent {
	if length <= 0 {
		return nil
	}
	var all []Extent
	for page, last := offset/PageSize, (offset+length-1)/PageSize; page <= last; {
		first := page % BlockPages
		count := min(BlockPages-first, last-page+1)
		all = append(all, Extent{Block(page / BlockPages), PageRange(int(first), int(count))})
		page += count
	}
	return all
}

// Offset returns the position in the file of the extent's first page.
func (e Extent) Offset() int64 { return e.Block.Offset() + int64(e.Pages.First())*PageSize }

// Length returns the bytes that a gapless extent has in a file of the given size.
func (e Extent) Length(size int64) int {
	return int(max(0, min(int64(e.Pages.Count())*PageSize, size-e.Offset())))
}

// Bytes returns the bytes that an extent, gaps or not, has in a file of the given size.
func (e Extent) Bytes(size int64) (n int) {
	for run := range e.Pages.Runs() {
		n += Extent{e.Block, run}.Length(size)
	}
	return n
}

// Sum is the CRC32C of a page. That of a file's last page covers only the bytes in the file.
type Sum uint32

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Sums returns the sum of each page of data, which starts at a page boundary.
func Sums(data []byte) []Sum {
	sums := make([]Sum, 0, (len(data)+PageSize-1)/PageSize)
	for len(data) > 0 {
		n := min(len(data), PageSize)
		sums = append(sums, Sum(crc32.Checksum(data[:n], castagnoli)))
		data = data[n:]
	}
	return sums
}

// SumsMatch reports whether sums are those of data. Unlike Sums, it allocates nothing.
func SumsMatch(data []byte, sums []Sum) bool {
	for _, sum := range sums {
		n := min(len(data), PageSize)
		if n == 0 || sum != Sum(crc32.Checksum(data[:n], castagnoli)) {
			return false
		}
		data = data[n:]
	}
	return len(data) == 0
}
