package store

import (
	"bytes"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/pagemesh/pagemesh"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// cache is a store in a directory of a test's.
type cache struct {
	*Store
	t      testing.TB
	path   string
	config Config
	losses []loss
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newCache(t testing.TB, size int64) *cache {
	c := closedCache(t, filepath.Join(t.TempDir(), "cache"), size)
	must(t, c.open())
	return c
}

func closedCache(t testing.TB, path string, size int64) *cache {
	c := &cache{t: t, path: path}
	c.config = Config{Size: size, Log: slog.New(slog.DiscardHandler), Lost: func(k Key, runs Runs, why Loss) {
		c.losses = append(c.losses, loss{k, runs, why})
	}}
	t.Cleanup(c.close)
	return c
}

func (c *cache) open() error {
	c.close()
	dir, err := Claim(c.path)
	if err != nil {
		return err
	}
	if c.Store, err = Open(dir, c.config); err != nil {
		dir.Release()
		return err
	}
	err = c.Sweep()
	for more := true; more && err == nil; {
		more, err = c.Migrate()
	}
	return err
}

func (c *cache) close() {
	if c.Store != nil {
		c.Close()
		c.dir.Release()
		c.Store = nil
	}
}

// snapshot returns what a kill at this moment would leave.
func (c *cache) snapshot() *cache {
	c.t.Helper()
	path := filepath.Join(c.t.TempDir(), "cache")
	must(c.t, os.CopyFS(path, os.DirFS(c.path)))
	return closedCache(c.t, path, c.config.Size)
}

func random(seed uint64, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

func keyOf(inode uint64, data []byte) Key {
	return Key{File: pagemesh.File{Inode: inode}, Version: pagemesh.Version{Size: int64(len(data)), Ctime: 1}}
}

// put stores a whole file.
func (c *cache) put(inode uint64, rank Rank, own bool, data []byte) Key {
	c.t.Helper()
	k := keyOf(inode, data)
	_, err := c.Add(k, rank, []Part{{0, data, own}})
	must(c.t, err)
	return k
}

func (c *cache) recipe(k Key) Recipe {
	c.t.Helper()
	r, err := c.Recipe(k)
	must(c.t, err)
	return r
}

// compare fails on a wrong byte, and returns how many it has read.
func (c *cache) compare(r Recipe, data []byte) (*Reading, int) {
	c.t.Helper()
	reading := c.Read(r)
	defer reading.Release()
	for _, run := range reading.Good {
		got := make([]byte, run.To-run.From)
		reading.Copy(run.From, got)
		if !bytes.Equal(got, data[run.From:run.To]) {
			c.t.Fatalf("wrong bytes in %v", run)
		}
	}
	return reading, reading.Good.Bytes()
}

func (c *cache) wantWhole(k Key, data []byte) {
	c.t.Helper()
	if _, n := c.compare(c.recipe(k), data); n != len(data) {
		c.t.Fatalf("inode %d has %d of %d bytes", k.File.Inode, n, len(data))
	}
}

// allocated returns the room that the files below a directory of the cache take.
func (c *cache) allocated(below string) (bytes int64) {
	c.t.Helper()
	must(c.t, filepath.WalkDir(filepath.Join(c.path, below), func(_ string, e fs.DirEntry, err error) error {
		if info, gone := e.Info(); err == nil && gone == nil && !e.IsDir() {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	}))
	return bytes
}

// audit derives every other table from the recipes, and compares.
func (c *cache) audit() {
	c.t.Helper()
	stripes, err := c.List(nil, -1)
	must(c.t, err)
	want, named := map[string]int{}, map[place]Piece{}
	var sum ledger
	pathsOf := map[Key]string{}
	for _, s := range stripes {
		h, err := c.header(s.Key)
		must(c.t, err)
		r := c.recipe(s.Key)
		if r.Runs().Bytes() != s.Held.Bytes() || len(r) == 0 {
			c.t.Fatalf("a header has %v, and its recipe %v", s.Held, r.Runs())
		}
		want[string(h.key(s.Key))], want[string(s.in(recipes))] = 0, 0
		sum.fileBytes += int64(s.Held.Bytes())
		if s.Rank == Pinned {
			sum.pinnedBytes += int64(s.Held.Bytes())
		}
		for _, p := range r {
			want[string(numbered(refs, uint64(p.place)))]++
			named[p.place] = p
		}
	}
	for at, p := range named {
		want[string(numbered(packs, at.pack()))]++
		sum.chunkBytes += int64(padded(p.Length))
	}
	must(c.t, c.index.scan(nil, nil, func(key, record []byte) bool {
		d := decoder{rest: record}
		switch n, expected := want[string(key)]; key[0] {
		case headers, ledgers, firstChange, claims:
		case paths:
			version := decoder{rest: key[9:]}
			pathsOf[version.key()] = string(key[:9])
		case chunks:
			if p := named[d.chunk().place]; p.Hash != Hash(key[1:]) {
				c.t.Errorf("no recipe names the chunk %x", key[1:])
			}
		default:
			if !expected || n != 0 && d.int() != n {
				c.t.Errorf("the record %q is %x; expected: %v, with a count of %d", key, record, expected, n)
			}
		}
		delete(want, string(key))
		return true
	}))
	for _, s := range stripes {
		claim, ok := c.begin().claimOf(s.First())
		if s.Rank > Normal && !ok || (claim.Path != "") != (pathsOf[s.First()] == string(claim.at())) {
			c.t.Fatalf("%+v has no claim, or %+v is not listed at its path", s, claim)
		}
	}
	if l := c.ledger; len(want) > 0 || l.chunkBytes != sum.chunkBytes || l.fileBytes != sum.fileBytes || l.pinnedBytes != sum.pinnedBytes {
		c.t.Fatalf("%d records are missing; the ledger is %+v, and the recipes add up to %+v", len(want), l, sum)
	}
}

// wantNoWaste allows the file system a little for its own use.
func (c *cache) wantNoWaste() {
	c.t.Helper()
	if got := c.allocated(packsName); got > c.ledger.chunkBytes+32*kib {
		c.t.Fatalf("the packs take %d bytes for chunks of %d", got, c.ledger.chunkBytes)
	}
}
