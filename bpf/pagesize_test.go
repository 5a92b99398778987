package bpf

import (
	"os"
	"testing"

	"github.com/pagemesh/pagemesh"
)

// The probes are told that each of this kernel's pages has 64 KiB.
func TestLargeKernelPages(t *testing.T) {
	const large = 64 << 10
	p := load(t, Limits{Resident: 1024, Evicted: 1024})
	m := mount(t)
	must(t, p.set(DefaultBatch, large))
	must(t, p.Watch(m.device))
	evict, size := m.pin(t), int64(fileSize/os.Getpagesize()*large)
	want := map[pagemesh.Block]pagemesh.Pages{}
	for _, e := range pagemesh.Extents(0, size) {
		want[e.Block] = e.Pages
	}
	m.wantResident(t, p, uint64(size), want)
	evict()
	for _, e := range next(t, p, 0).Evictions {
		if want[e.Extent.Block] == e.Extent.Pages {
			delete(want, e.Extent.Block)
		}
	}
	if len(want) > 0 {
		t.Errorf("these pages have not been reported as evicted: %#x", want)
	}
}
