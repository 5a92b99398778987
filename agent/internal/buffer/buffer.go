// Package buffer pools the memory for bytes in transit.
package buffer

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/pagemesh/pagemesh"
)

// Max is the size of the largest buffer.
const Max = pagemesh.PageSize << (classes - 1)

const classes = 9

var pools [classes]sync.Pool

// Buffer is memory that several goroutines may share. It starts on a page
// boundary, as O_DIRECT wants, and holds anything at first.
type Buffer struct {
	memory []byte
	size   int
	class  int
	users  atomic.Int32
}

// Get returns a buffer of size bytes, at most Max, with one user.
func Get(size int) *Buffer {
	class := bits.Len(uint(max(size, 1)-1) / pagemesh.PageSize)
	b, _ := pools[class].Get().(*Buffer)
	if b == nil {
		b = &Buffer{memory: aligned(pagemesh.PageSize << class), class: class}
	}
	b.size = size
	b.users.Store(1)
	return b
}

func aligned(size int) []byte {
	gap := func(b []byte) int { return int(-uintptr(unsafe.Pointer(&b[0])) % pagemesh.PageSize) }
	memory := make([]byte, size)
	if gap(memory) == 0 { // Go's allocator does this, but does not promise to
		return memory
	}
	memory = make([]byte, size+pagemesh.PageSize)
	return memory[gap(memory):][:size]
}

// Bytes returns the buffer's memory. Its capacity reaches at least to the next page boundary.
func (b *Buffer) Bytes() []byte { return b.memory[:b.size] }

// Retain adds a user.
func (b *Buffer) Retain() { b.users.Add(1) }

// Release removes a user. The last one returns the memory to the pool.
func (b *Buffer) Release() {
	if b.users.Add(-1) == 0 {
		pools[b.class].Put(b)
	}
}
