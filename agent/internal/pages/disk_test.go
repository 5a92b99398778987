package pages

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/transport"
)

// useDisk gives a node a tier that has the first half of block 0, under each of some handles.
func (n *node) useDisk(t *testing.T, handles ...pagemesh.Handle) {
	path, log := t.TempDir(), slog.New(slog.DiscardHandler)
	dir, err := store.Claim(path)
	if err != nil {
		t.Fatal(err)
	}
	s, err := store.Open(dir, store.Config{Size: 1 << 30, Log: log})
	if err != nil {
		t.Fatal(err)
	}
	for _, h := range handles {
		_, failed := s.Add(store.Key{File: id, Version: version, Handle: h}, store.Normal, []store.Part{{Data: n.data[:pagemesh.BlockSize/2]}})
		err = errors.Join(err, failed)
	}
	s.Close()
	dir.Release()
	tier, refused := disk.Open(disk.Config{Dir: path, Size: 1 << 30, Listener: n, Rivalled: n.store.Rivalled, Log: log})
	if err := errors.Join(err, refused); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(tier.Close)
	n.Holder = NewHolder(n.store, n.hurry, NewDisk(tier, nil, new(meter.Timer)))
}

func TestDiskAndRAMServeTogether(t *testing.T) {
	n := newNode()
	n.useDisk(t, 0)
	serve := func(f transport.Forward) error {
		return n.Serve(t.Context(), f, func(data []byte, sums []pagemesh.Sum) error {
			if want := n.data[:len(data)]; !slices.Equal(data, want) || !slices.Equal(sums, pagemesh.Sums(want)) {
				t.Error("wrong bytes or sums")
			}
			return nil
		})
	}
	n.file.Evict(pagemesh.Extent{Pages: pagemesh.PageRange(0, 20)})
	if err := serve(whole); err != nil {
		t.Errorf("each has a part: %v", err)
	}

	n.store.Remove(n.file)
	half := whole
	half.Extent.Pages = pagemesh.PageRange(0, pagemesh.BlockPages/2)
	other := half
	other.Version = newer
	if a, b, c := serve(half), serve(whole), serve(other); a != nil || !errors.Is(b, transport.Missing) || !errors.Is(c, transport.Missing) {
		t.Errorf("of a file that the kernel has forgotten: the stored half %v, the whole %v, another version %v", a, b, c)
	}
}

func TestMissTakesWhatTheDiskHasAndGoesOn(t *testing.T) {
	const half = pagemesh.BlockSize / 2
	n := newNode()
	n.useDisk(t, 0)
	for _, c := range []struct{ length, fromDisk, fromOrigin, questions int }{{half, half, 0, 0}, {2 * half, half, half, 1}} {
		w := &world{t: t, data: n.data}
		f := NewFetcher(Config{Mesh: w, Scheduler: Goroutines{}, Disks: n.disks})
		before, _, _ := n.disks[0].Bytes()
		file, into := cache.NewStore(time.Second, 100, w).Add(pagemesh.Identity{File: id}, w), buffer.Get(c.length)
		clear(into.Bytes())
		view := file.Open(version, cache.Now(), false)
		length, err := f.Fill(t.Context(), file.Begin(&view, true, 0, into), n)
		fromOrigin, _ := f.Bytes()
		fromDisk, _, _ := n.disks[0].Bytes()
		if err != nil || !slices.Equal(into.Bytes()[:length], n.data[:c.length]) {
			t.Errorf("a miss of %d bytes gets %d, or wrong ones (%v)", c.length, length, err)
		}
		if int(fromDisk-before) != c.fromDisk || int(fromOrigin) != c.fromOrigin || len(w.questions) != c.questions {
			t.Errorf("of %d bytes, %d are the disk's and %d the origin's, after %d questions", c.length, fromDisk-before, fromOrigin, len(w.questions))
		}
	}
}

func (n *node) ReadAt(ctx context.Context, into []byte, offset int64, _ int) (int, error) {
	return n.Retrieve(ctx, offset, into)
}
