package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

func cuts(r Recipe) Recipe {
	r = slices.Clone(r)
	for i := range r {
		r[i].place, r[i].check = 0, 0
	}
	return r
}

func TestCutsDoNotDependOnTheOrderOfArrival(t *testing.T) {
	for seed := range uint64(20) {
		r, c := rand.New(rand.NewPCG(seed, 0)), newCache(t, 64*mib)
		data := random(seed, 1+r.IntN(3*mib))
		if seed%3 == 0 {
			clear(data[len(data)/4:][:len(data)/2]) // where cuts fall only by length
		}
		k := keyOf(1, data)
		var parts []Part
		for at := 0; at < len(data); {
			n := min(len(data)-at, sector<<r.IntN(8))
			parts = append(parts, Part{Offset: at, Data: data[at:][:n]})
			at += n
			if n > sector && r.IntN(8) == 0 {
				at -= sector // an overlap
			}
		}
		r.Shuffle(len(parts), func(a, b int) { parts[a], parts[b] = parts[b], parts[a] })
		var held Runs
		for some := range slices.Chunk(parts, 1+r.IntN(4)) {
			_, err := c.Add(k, Normal, some)
			must(t, err)
			for _, p := range some {
				held = held.Add(Run{p.Offset, p.end()})
			}
			if got := c.recipe(k).Runs(); !slices.Equal(got, held) {
				t.Fatalf("seed %d: holds %v, not %v", seed, got, held)
			}
		}
		c.wantWhole(k, data)
		before := c.ledger.chunkBytes
		if whole := c.put(2, Normal, true, data); !slices.Equal(c.recipe(whole), c.recipe(k)) || c.ledger.chunkBytes != before {
			t.Fatalf("seed %d: in one piece it is cut as\n%v, and in several as\n%v", seed, cuts(c.recipe(whole)), cuts(c.recipe(k)))
		}
		c.audit()
		c.wantNoWaste()
		c.close()
	}
}

func TestEditedDataSharesMostChunks(t *testing.T) {
	c, data := newCache(t, 64*mib), random(1, 12*mib)
	first := c.recipe(c.put(1, Normal, true, data))
	if mean := len(data) / len(first); mean < 48*kib || mean > 80*kib {
		t.Errorf("the mean chunk has %d bytes", mean)
	}
	edited := slices.Concat(data[:mib], []byte("an insertion"), data[mib:7*mib], data[7*mib+5000:])
	k := keyOf(2, edited)
	k.File.FileSystem[0] = 1
	written, err := c.Add(k, Normal, []Part{{Data: edited}})
	must(t, err)
	if written == 0 || written > mib {
		t.Errorf("two edits cost %d bytes", written)
	}
	c.wantWhole(k, edited)

	// Another node's recipe finds them, and the end of one file leaves the other whole.
	must(t, c.Remove(k.Identity(), Pinned))
	other := newCache(t, 64*mib)
	found, err := c.Find(cuts(other.recipe(other.put(2, Normal, true, edited))))
	must(t, err)
	if _, n := c.compare(found, edited); n < len(edited)-mib || n == len(edited) {
		t.Errorf("a holder's recipe finds %d of %d bytes", n, len(edited))
	}
	c.wantWhole(keyOf(1, data), data)
	c.audit()
	c.wantNoWaste()
}

func TestOrderOfEviction(t *testing.T) {
	c := newCache(t, 8*mib+600*kib)
	put := func(inode uint64, rank Rank, own bool) error {
		data := random(inode, mib)
		_, err := c.Add(keyOf(inode, data), rank, []Part{{0, data, own}})
		return err
	}
	for inode, file := range []struct {
		rank Rank
		own  bool
	}{{Pinned, false}, {High, true}, {High, false}, {Normal, true}, {Normal, true}, {Normal, false}, {Normal, false}, {Normal, true}} {
		must(t, put(uint64(inode), file.rank, file.own))
	}
	sized := make([]byte, mib)
	must(t, c.Touch([]Use{{Key: keyOf(3, sized), At: time.Now()}, {Key: keyOf(5, sized), At: time.Now()}}))
	for inode := uint64(10); inode < 17; inode++ {
		must(t, put(inode, Pinned, true))
		if inode == 11 {
			if err := put(20, Normal, false); !errors.Is(err, ErrNoRoom) {
				t.Fatalf("a copy among data of this node's alone: %v", err)
			}
		}
	}
	if err := put(21, Pinned, true); !errors.Is(err, ErrNoRoom) {
		t.Fatalf("a pinned file among pinned ones: %v", err)
	}
	// The bounds hold against pins too.
	c.config.Size -= mib
	must(t, c.open())
	must(t, c.Trim())
	var got []uint64
	for _, l := range c.losses {
		got = append(got, l.key.File.Inode)
	}
	if want := []uint64{6, 5, 4, 7, 3, 2, 1, 0}; !slices.Equal(got, want) {
		t.Errorf("evicted %v, not %v", got, want)
	}
	c.audit()
	c.wantNoWaste()
}

func TestNewVersionsSupersedeOldOnes(t *testing.T) {
	c := newCache(t, 3*mib+500*kib)
	bystander := c.put(2, Normal, false, random(9, mib))
	version := func(n int) Key {
		k := keyOf(1, make([]byte, mib))
		k.Version.Ctime = int64(n)
		return k
	}
	for n := range 4 {
		_, err := c.Add(version(n), Pinned, []Part{{0, random(uint64(n), mib), true}})
		must(t, err)
	}
	if u := c.Usage(); u.PinnedBytes != mib || u.FileBytes != 3*mib {
		t.Fatalf("after four versions: %+v", u)
	}
	c.put(3, Normal, false, random(8, mib))
	if len(c.recipe(version(2))) > 0 || len(c.recipe(version(3))) == 0 || len(c.recipe(bystander)) == 0 {
		t.Errorf("lost %v, where the old version should go first", c.losses)
	}
	c.audit()
}

func TestFloorOfFreeSpace(t *testing.T) {
	c := newCache(t, 64*mib)
	k := c.put(1, Pinned, true, random(1, mib))
	c.Free = 1 << 60
	if _, err := c.Add(keyOf(2, []byte{1}), Pinned, []Part{{Data: []byte{1}}}); !errors.Is(err, ErrNoRoom) {
		t.Errorf("below the floor: %v", err)
	}
	must(t, c.Trim())
	if len(c.recipe(k)) > 0 || c.allocated(packsName) > 0 {
		t.Error("the store keeps chunks below the floor")
	}
}

// TestRandomHistories has files that share data come and go, across restarts.
func TestRandomHistories(t *testing.T) {
	const size = 3 * mib
	pool := random(0, 5*mib)
	for seed := range uint64(4) {
		r, c := rand.New(rand.NewPCG(seed, 0)), newCache(t, size)
		read := 0
		for range 120 {
			inode, ctime := r.Uint64N(10), r.Int64N(3)
			data := pool[int(inode)*400_000+int(ctime)*1000:][:1+int(inode)*100_000]
			k := keyOf(inode, data)
			k.Version.Ctime = ctime
			switch op := r.IntN(20); op {
			case 0:
				must(t, c.Remove(k.Identity(), High))
			case 1:
				must(t, c.Touch([]Use{{k, time.Now(), Rank(r.IntN(4))}}))
			case 2:
				must(t, c.open())
			default:
				from := r.IntN(len(data)) / sector * sector
				part := Part{from, data[from:min(len(data), from+sector*(1+r.IntN(200)))], op%2 == 0}
				if _, err := c.Add(k, Rank(1+r.IntN(2)), []Part{part}); !errors.Is(err, ErrNoRoom) {
					must(t, err)
				}
			}
			must(t, c.Trim())
			c.audit()
			if c.Usage().Bytes > size {
				t.Fatalf("seed %d: uses %d bytes", seed, c.Usage().Bytes)
			}
			reading, n := c.compare(c.recipe(k), data)
			read += n
			if len(reading.Bad) > 0 {
				t.Fatalf("seed %d: %v", seed, reading.Cause)
			}
		}
		c.wantNoWaste()
		if read == 0 || !slices.ContainsFunc(c.losses, func(l loss) bool { return l.why == Evicted }) {
			t.Errorf("seed %d has read %d bytes, or evicted none", seed, read)
		}
	}
}

func TestRunsAgainstABitmap(t *testing.T) {
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		k := Key{Version: pagemesh.Version{Size: StripeSize + 1 + r.Int64N(70*sector)}, Stripe: 1}
		var runs Runs
		bits := make([]byte, k.Length())
		for range 6 {
			from := r.IntN(len(bits))
			run := Run{from, min(len(bits), from+1+r.IntN(30*sector))}
			if got, want := runs.Gaps(run).Bytes(), bytes.Count(bits[run.From:run.To], []byte{0}); got != want {
				t.Fatalf("seed %d: %v leaves %d bytes of %v, not %d", seed, runs, got, run, want)
			}
			runs = runs.Add(run)
			copy(bits[run.From:run.To], bytes.Repeat([]byte{1}, len(bits)))
		}
		var want Pages
		for page := 0; page*sector < len(bits); page++ {
			if !slices.Contains(bits[page*sector:min(len(bits), (page+1)*sector)], 0) {
				want[page/pagemesh.BlockPages] |= 1 << (page % pagemesh.BlockPages)
			}
		}
		if got := runs.Pages(k); got != want {
			t.Fatalf("seed %d: %v has the pages %x, not %x", seed, runs, got[:2], want[:2])
		}
	}
}

func TestAFileSystemThatShowsFreedSpaceLate(t *testing.T) {
	const floor, total = 8 * mib, 14*mib + 512*kib
	c := newCache(t, 64*mib)
	kept := func() (bytes int64) { // by the file system, though they have been freed
		for _, l := range c.losses {
			bytes += int64(l.runs.Bytes())
		}
		return bytes
	}
	free := func() int64 { return total - c.ledger.chunkBytes - kept() }
	c.Free, c.space.ask = floor, func() (int64, error) { return free(), nil }
	stored := 0
	for inode := range uint64(12) {
		data := random(inode, mib)
		if _, err := c.Add(keyOf(inode, data), Normal, []Part{{Data: data}}); err == nil {
			stored++
		} else if !errors.Is(err, ErrNoRoom) {
			t.Fatal(err)
		}
		must(t, c.Trim())
	}
	if held := c.Usage().FileBytes; held < 4*mib || stored < 9 || free() < floor/2 {
		t.Errorf("stored %d files, holds %d bytes, and leaves %d", stored, held, free())
	}
	c.losses = nil
	c.put(20, Normal, false, random(20, mib))
	if room, err := c.Room(); err != nil || room != free()-floor {
		t.Errorf("once all shows, the room is %d, not %d: %v", room, free()-floor, err)
	}
}

func TestASizeBelowThatOfTheIndex(t *testing.T) {
	c := newCache(t, 512*mib)
	for inode := range uint64(3000) {
		c.put(inode, Normal, true, []byte("equal"))
	}
	must(t, c.open()) // the tables that LevelDB makes of its journal stay until the open after
	c.config.Size = 128 * kib
	must(t, c.open())
	if c.Usage().Bytes < c.Size {
		t.Fatalf("the index is small already: %+v", c.Usage())
	}
	for deadline := time.Now().Add(time.Minute); c.Usage().Bytes > c.Size; time.Sleep(time.Millisecond) {
		must(t, c.Trim())
		if time.Now().After(deadline) {
			t.Fatalf("it stays at %+v", c.Usage())
		}
	}
	c.wantWhole(c.put(1, Normal, true, random(1, sector)), random(1, sector))
	c.audit()
}
