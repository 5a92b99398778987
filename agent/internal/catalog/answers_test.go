package catalog

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the first only ages the pools
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestLimitBoundsTheHeap(t *testing.T) {
	const limit = 2 << 20
	dir := t.TempDir()
	for i := range 100 {
		if err := os.WriteFile(filepath.Join(dir, fmt.Sprint("file-", i)), make([]byte, 5000), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(fd)
	source := func(_ context.Context, q *Query) (*Answer, *Content, error) {
		return Examiner{}.Examine(origin.FD(fd), q)
	}

	for name, c := range map[string]struct {
		count int
		edit  func(q *Query, i int)
	}{
		"small files": {5000, func(q *Query, i int) {
			q.Subject, q.Content, q.Dir.Inode = Subject{Topic: Open, Name: fmt.Sprint("file-", i%100)}, true, uint64(i/100)
		}},
		"listings":    {300, func(q *Query, i int) { q.Subject, q.Dir.Inode = Subject{Topic: Listing}, uint64(i) }},
		"directories": {5000, func(q *Query, i int) { q.Dir.Inode = uint64(i) }},
		"directories that were full": {30_000, func(q *Query, i int) {
			q.Dir.Inode = uint64(i % 100)
			if i%100 > i/3000 { // else one name keeps an earlier one alive
				q.Subject.Name, q.Dir.Inode = fmt.Sprint("absent-", i), uint64(i/3000)
			}
		}},
	} {
		catalog := New(lone{}, func(pagemesh.Export) (Export, bool) { return Export{}, true })
		catalog.SetLimit(limit)
		before := liveHeap()
		for i := range c.count {
			q := query(Stat, "absent", alice)
			c.edit(q, i)
			if catalog.Ask(t.Context(), q, frozen, source) == nil {
				t.Fatalf("%s: no answer to %+v", name, q)
			}
		}
		took := liveHeap() - before
		_, _, _, counted := catalog.Counts()
		t.Logf("%s: %d bytes, counted as %d", name, took, counted)
		if took > limit || took < limit/2 || counted > limit {
			t.Errorf("%s take %d bytes, counted as %d, with a limit of %d", name, took, counted, limit)
		}
	}
}

// lone is the cluster of a node that knows no other.
type lone struct{ Cluster }

func (lone) Way(pagemesh.File, []pagemesh.NodeName) (int, []pagemesh.Node) { return 0, nil }
func (lone) Shape() uint64                                                 { return 1 }
func (lone) Witnesses() ([]pagemesh.Node, bool)                            { return nil, true }
