package store

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh"
)

var writeFixture = flag.Bool("write-fixture", false, "write testdata/format-N for this release's format, if there is none")

// describe lists all that a change below a directory would alter.
func describe(t *testing.T, dir string) (all []string) {
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		all = append(all, fmt.Sprint(path, info.Mode(), info.Size(), info.ModTime()))
		return err
	}))
	return all
}

func TestRefusedDirectoriesAreUntouched(t *testing.T) {
	write := func(name, text string) func(*cache) {
		return func(c *cache) {
			c.close()
			must(t, errors.Join(os.WriteFile(filepath.Join(c.path, name), []byte(text), 0o600), os.Chmod(c.path, 0o755)))
		}
	}
	for words, prepare := range map[string]func(*cache){
		"another agent uses it": func(*cache) {},
		"it has format 3":       write(formatName, formatPrefix+"3\nmore lines\n"),
		`it holds "thesis.tex"`: write("thesis.tex", "mine"),
	} {
		c := newCache(t, mib)
		c.put(1, Normal, true, []byte("data"))
		prepare(c)
		before := describe(t, c.path)
		if _, err := Claim(c.path); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
		if after := describe(t, c.path); !slices.Equal(before, after) {
			t.Errorf("%s: changed\n%v to\n%v", words, before, after)
		}
	}
}

func TestANewerFormatThatCouldNotBeReadAtFirst(t *testing.T) {
	path := t.TempDir()
	dir, err := Claim(path)
	must(t, err)
	defer dir.Release()
	must(t, os.WriteFile(filepath.Join(path, formatName), []byte(formatPrefix+"3\n"), 0o600))
	before := describe(t, path)
	if _, err := Open(dir, Config{}); !errors.Is(err, ErrRefused) || !slices.Equal(before, describe(t, path)) {
		t.Errorf("got %v, and left %v", err, describe(t, path))
	}
}

func TestTheDirectoryIsItsOwnersAlone(t *testing.T) {
	c := closedCache(t, t.TempDir(), mib)
	must(t, errors.Join(os.Chmod(c.path, 0o777), os.Mkdir(filepath.Join(c.path, "lost+found"), 0o700), c.open()))
	if info, err := os.Stat(c.path); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("its mode is %v: %v", info.Mode(), err)
	}
	c.close()
	if os.Geteuid() == 0 {
		must(t, os.Chown(c.path, 1000, 1000))
		if err := c.open(); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), "user 1000") {
			t.Errorf("another user's directory: %v", err)
		}
	}
}

type fixtureFile struct {
	Key
	rank  Rank
	data  []byte
	parts []Run
}

// fixtureFiles are those of every release's fixture. Do not change them. Handles came with format 2.
func fixtureFiles(format int) []fixtureFile {
	data := random(1, 200_000)
	key := func(inode uint64, size int, stripe pagemesh.Stripe) Key {
		file := pagemesh.File{FileSystem: pagemesh.Export("server:/export").FileSystem(""), Inode: inode}
		k := Key{File: file, Version: pagemesh.Version{Size: int64(size), Mtime: 1_700_000_000e9, Ctime: 1_700_000_001e9}, Stripe: stripe}
		if format >= 2 {
			k.Handle = pagemesh.Handle(inode - 1)
		}
		return k
	}
	return []fixtureFile{
		{key(1, len(data), 0), Normal, data, []Run{{0, len(data)}}},
		{key(2, len(data), 0), High, data, []Run{{0, len(data)}}},
		{key(3, 5, 0), Pinned, []byte("short"), []Run{{0, 5}}},
		{key(4, 3*StripeSize+len(data), 3), Normal, data, []Run{{sector, 2 * sector}, {4 * sector, 5 * sector}}},
	}
}

func TestCachesOfEarlierReleasesOpenWhole(t *testing.T) {
	if path := fmt.Sprintf("testdata/format-%d", Format); *writeFixture {
		must(t, os.Mkdir(path, 0o700))
		c := closedCache(t, path, 64*mib)
		for _, f := range fixtureFiles(Format) {
			must(t, c.open()) // so that the index has both tables and a journal
			for _, run := range f.parts {
				_, err := c.Add(f.Key, f.rank, []Part{{run.From, f.data[run.From:run.To], true}})
				must(t, err)
			}
		}
		c.close()
	}
	for format := 1; format <= Format; format++ {
		c := (&cache{t: t, path: fmt.Sprintf("testdata/format-%d", format), config: Config{Size: 64 * mib}}).snapshot()
		must(t, c.open())
		stripes, err := c.List(nil, -1)
		must(t, err)
		if len(stripes) != len(fixtureFiles(format)) {
			t.Fatalf("format %d has %d stripes", format, len(stripes))
		}
		for i, f := range fixtureFiles(format) {
			reading, _ := c.compare(c.recipe(f.Key), f.data)
			if !slices.Equal(reading.Good, f.parts) || stripes[i].Key != f.Key || stripes[i].Rank != f.rank {
				t.Errorf("format %d: read %v of %+v", format, reading.Good, stripes[i])
			}
		}
		data := fixtureFiles(format)[0].data
		if written, err := c.Add(keyOf(9, data), Normal, []Part{{Data: data}}); err != nil || written > 0 {
			t.Errorf("format %d: this release cuts differently, and writes %d bytes of what is stored: %v", format, written, err)
		}
		c.audit()
	}
}
