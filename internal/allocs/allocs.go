// Package allocs lets a test assert how much memory an input or a table can cost.
package allocs

import (
	"runtime"
	"testing"
)

// Any input may cost base, and perByte for each of its bytes: a byte can stand for a struct in a slice that grows.
const base, perByte = 1 << 20, 1 << 10

// Limit returns a check that fails the test if more has been allocated since than an input
// of that length may cost. Extra is for a parser that may allocate up to a limit of its own.
func Limit(t *testing.T, length, extra int) (check func()) {
	before := total()
	return func() {
		t.Helper()
		if took, limit := total()-before, uint64(base+perByte*length+extra); took > limit {
			t.Errorf("an input of %d bytes has allocated %d; the limit is %d", length, took, limit)
		}
	}
}

func total() uint64 {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.TotalAlloc
}

// Live returns the bytes of the heap that are in use.
func Live() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // pools keep their contents through one collection
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}
