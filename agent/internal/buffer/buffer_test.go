package buffer

import (
	"testing"
	"unsafe"

	"github.com/pagemesh/pagemesh"
)

func TestBuffersSuitDirectIO(t *testing.T) {
	const page = pagemesh.PageSize
	for _, size := range []int{0, 1, page, page + 1, 2 * page, 3*page + 1, pagemesh.BlockSize, Max - 1, Max} {
		b := Get(size)
		data, whole := b.Bytes(), (size+page-1)/page*page
		start := uintptr(unsafe.Pointer(unsafe.SliceData(data)))
		if len(data) != size || cap(data) < whole || cap(data) > max(page, 2*size) || start%page != 0 {
			t.Errorf("Get(%d) has length %d and capacity %d, at %#x", size, len(data), cap(data), start)
		}
		b.Release()
	}
}

func TestBufferInUseIsNotHandedOut(t *testing.T) {
	for range 100 {
		b := Get(1)
		b.Retain()
		b.Release()
		if Get(1) == b {
			t.Fatal("a buffer that has a user was handed out")
		}
		b.Release()
	}
}
