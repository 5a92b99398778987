package cache

import (
	"runtime"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

// quiet is an inode and a listener that keep nothing.
type quiet struct{ Inode }

func (*quiet) Keep(*pagemesh.Version)                                         {}
func (*quiet) Shareable() bool                                                { return true }
func (*quiet) Changed(pagemesh.File, pagemesh.Version, pagemesh.Block, Cause) {}

// readWhole adds a file to a store, and opens it, reads it in steps and closes it.
func readWhole(s *Store, inode Inode, number uint64, size int64, into *buffer.Buffer) *File {
	f := s.Add(pagemesh.Identity{File: pagemesh.File{Inode: number}}, inode)
	view := f.Open(pagemesh.Version{Size: size}, Now(), false)
	for offset := int64(0); offset < size; offset += int64(len(into.Bytes())) {
		m := f.Begin(&view, true, offset, into)
		for _, fl := range m.Flights {
			m.Complete(fl, make([]pagemesh.Sum, fl.Extent.Pages.Count()), true)
		}
		m.End()
	}
	f.Rest()
	return f
}

func TestMemoryOfClosedFiles(t *testing.T) {
	const large = 64 << 20
	for name, c := range map[string]struct{ files, size, step, most int64 }{
		// At this number the store's maps have just grown, and are at their emptiest.
		"a file of one page":            {32_000, 100, pagemesh.PageSize, 250},
		"a large file":                  {8, large, buffer.Max, large * 15 / 10_000},
		"a large file read in snippets": {2, large, 3 * pagemesh.PageSize, large * 15 / 10_000},
	} {
		q, into := new(quiet), buffer.Get(int(c.step))
		before, s := allocs.Live(), NewStore(time.Second, 1<<20, q)
		for number := range uint64(c.files) {
			if f := readWhole(s, q, number, c.size, into); f.Holds(f.Version(), 0) == 0 {
				t.Fatalf("%s is not held", name)
			}
		}
		each := (allocs.Live() - before) / c.files
		runtime.KeepAlive(s)
		runtime.KeepAlive(into)
		t.Logf("%s takes %d bytes", name, each)
		if each > c.most {
			t.Errorf("%s may take %d", name, c.most)
		}
	}
}

func BenchmarkSmallFile(b *testing.B) {
	q, into := new(quiet), buffer.Get(pagemesh.PageSize)
	s := NewStore(time.Second, 1<<20, q)
	b.ReportAllocs()
	for b.Loop() {
		s.Remove(readWhole(s, q, 1, 100, into))
	}
}
