package store

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func (c *cache) files(pattern string) []string {
	all, err := filepath.Glob(filepath.Join(c.path, pattern))
	must(c.t, err)
	return slices.DeleteFunc(all, func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || info.Size() == 0
	})
}

func rewrite(t *testing.T, path string, change func([]byte) []byte) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, change(data), 0o600))
}

func TestADamagedChunkIsDroppedAndStoredAfresh(t *testing.T) {
	c, data := newCache(t, 64*mib), random(1, mib)
	first, second := c.put(1, Normal, true, data), c.put(2, Normal, true, data)
	victim := c.recipe(first)[5]
	rewrite(t, c.dir.pack(0), func(pack []byte) []byte {
		pack[victim.place.offset()+7] ^= 4
		return pack
	})
	for _, k := range []Key{first, second} {
		reading, n := c.compare(c.recipe(k), data)
		if n != len(data)-victim.Length || len(reading.Bad) != 1 {
			t.Fatalf("read %d bytes; bad are %v", n, reading.Bad)
		}
		if damaged, err := c.Disown(k, reading.Bad); err != nil || damaged != 1 {
			t.Fatalf("%d damaged: %v", damaged, err)
		}
		c.put(k.File.Inode, Normal, true, data)
		c.wantWhole(k, data)
		c.audit()
	}
	if !slices.Equal(c.recipe(first), c.recipe(second)) {
		t.Error("the mended files do not share their chunks")
	}

	// A read that loses a race with an eviction is no damage.
	gone := c.recipe(first)
	must(t, errors.Join(c.Remove(first.Identity(), Normal), c.Remove(second.Identity(), Normal)))
	reading, _ := c.compare(gone, data)
	if damaged, err := c.Disown(first, reading.Bad); err != nil || damaged != 0 || len(reading.Bad) != len(gone) {
		t.Errorf("%d damaged of %d bad: %v", damaged, len(reading.Bad), err)
	}
}

func TestNewBytesBesideADamagedChunk(t *testing.T) {
	c, data := newCache(t, 64*mib), random(1, mib)
	k := keyOf(1, data)
	_, err := c.Add(k, Normal, []Part{{Data: data[:mib/2]}})
	must(t, errors.Join(err, os.Truncate(c.dir.pack(0), 0)))
	_, err = c.Add(k, Normal, []Part{{Offset: mib / 2, Data: data[mib/2:]}})
	must(t, err)
	if _, n := c.compare(c.recipe(k), data); n != mib/2 {
		t.Errorf("read %d bytes", n)
	}
	c.audit()
}

// TestTornJournal cuts the index off at any byte, as a kill or a power cut may.
func TestTornJournal(t *testing.T) {
	c, r := newCache(t, 512*mib), rand.New(rand.NewPCG(1, 0))
	const files = 12
	for inode := range uint64(files) {
		c.put(inode, Normal, true, random(inode, 100*kib))
	}
	kept := map[int]bool{}
	for range 20 {
		after := c.snapshot()
		rewrite(t, after.files(indexName + "/*.log")[0], func(journal []byte) []byte { return journal[:r.IntN(len(journal))] })
		must(t, after.open())
		stripes, err := after.List(nil, -1)
		must(t, err)
		for _, s := range stripes {
			after.wantWhole(s.Key, random(s.File.Inode, 100*kib))
		}
		kept[len(stripes)] = true
		after.wantNoWaste()
		after.wantWhole(after.put(files, Normal, true, random(files, mib)), random(files, mib))
		after.audit()
		after.close()
	}
	if len(kept) < 5 {
		t.Errorf("the cuts have kept only these numbers of files: %v", kept)
	}
}

func TestAKillBeforeTheHolesArePunched(t *testing.T) {
	c := newCache(t, 64*mib)
	gone, data := c.put(1, Normal, true, random(1, mib)), random(2, mib)
	k := c.put(2, Normal, true, data)
	pack, err := os.ReadFile(c.dir.pack(0))
	must(t, errors.Join(err, c.Remove(gone.Identity(), Normal), os.WriteFile(c.dir.pack(0), pack, 0o600), c.open()))
	c.wantNoWaste()
	c.wantWhole(k, data)
}

// TestFlippedBits damages any file of a cache. It must be found out, or else do no harm.
func TestFlippedBits(t *testing.T) {
	c := newCache(t, 512*mib)
	const files = 300
	contents := func(inode uint64) []byte { return random(inode, 1000) }
	for inode := range uint64(files) {
		c.put(inode, Normal, true, contents(inode))
		if inode == 50 {
			must(t, c.open()) // which makes a table of the journal
		}
	}
	refused, lessened := 0, 0
	for seed := range uint64(40) {
		r, after := rand.New(rand.NewPCG(seed, 0)), c.snapshot()
		all := append(after.files("chunk-*/*"), filepath.Join(after.path, formatName))
		rewrite(t, all[int(seed)%len(all)], func(data []byte) []byte {
			data[r.IntN(len(data))] ^= 0x80
			return data
		})
		err, read := after.open(), 0
		for inode := uint64(0); inode < files && err == nil; inode++ {
			var recipe Recipe
			recipe, err = after.Recipe(keyOf(inode, contents(inode)))
			_, n := after.compare(recipe, contents(inode))
			read += n
		}
		if err == nil {
			err = after.index.scan(nil, nil, func(_, _ []byte) bool { return true })
		}
		switch {
		case errors.Is(err, ErrDamaged):
			refused++
		case err != nil:
			t.Fatalf("seed %d: %v", seed, err)
		default:
			after.audit()
			if read < files*1000 {
				lessened++
			}
		}
		after.close()
	}
	if refused == 0 || lessened == 0 {
		t.Errorf("%d caches were found damaged, and %d lost a part", refused, lessened)
	}
}

func TestADamagedFooter(t *testing.T) {
	c := newCache(t, 64*mib)
	c.put(1, Normal, true, []byte("data"))
	must(t, c.open()) // which makes a table of the journal
	c.close()
	rewrite(t, c.files(indexName + "/*.ldb")[0], func(table []byte) []byte {
		copy(table[len(table)-footerLength:], binary.AppendUvarint([]byte{0}, 1<<60))
		return table
	})
	if err := c.open(); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestRunsThatNoStripeCanHave(t *testing.T) {
	for _, held := range []Runs{{{0, StripeSize + sector}}, {{9, 9}}, {{9, 20}, {0, 5}}} {
		if _, err := decodeHeader(header{held: held}.encode()); !errors.Is(err, ErrDamaged) {
			t.Errorf("%v: %v", held, err)
		}
	}
}
