package bench

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"go/build"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/user"
)

const editedFiles, addedFiles = 10, 5

type source struct {
	name string
	text []byte
}

// readSources returns the first part of the source tree of the Go that built this program.
func readSources(part float64) (all []source, err error) {
	tree := os.DirFS(filepath.Join(build.Default.GOROOT, "src"))
	err = fs.WalkDir(tree, ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || !e.Type().IsRegular() {
			return err
		}
		text, err := fs.ReadFile(tree, name)
		all = append(all, source{name, text})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read Go's source tree, which GOROOT names: %w", err)
	}
	return all[:max(1, int(float64(len(all))*min(1, part)))], nil
}

// edit changes some files, and adds others, all over the tree.
func edit(sources []source, random *rand.Rand) []source {
	sources = slices.Clone(sources)
	for range editedFiles {
		s := &sources[random.IntN(len(sources))]
		at := random.IntN(len(s.text) + 1)
		s.text = slices.Concat(s.text[:at], bytes.Repeat([]byte("// An edit.\n"), 1+random.IntN(100)), s.text[at:])
	}
	for range addedFiles {
		at := random.IntN(len(sources))
		sources = slices.Insert(sources, at, source{sources[at].name + ".new", content.Content{Seed: random.Uint64()}.At(0, 20_000)})
	}
	return sources
}

// putTar returns the archive's bytes.
func (s *site) putTar(name string, sources []source) ([]byte, error) {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for _, f := range sources {
		if err := w.WriteHeader(&tar.Header{Name: f.name, Mode: 0o644, Size: int64(len(f.text))}); err != nil {
			return nil, err
		}
		if _, err := w.Write(f.text); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return archive.Bytes(), errors.Join(err, os.WriteFile(s.Path(name), archive.Bytes(), 0o644))
}

func readTar(n *lab.Node, name string, want []byte) error {
	f, err := content.Open(n.Mesh(name), os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	for got := make([]byte, 1<<20); len(want) > 0; {
		n, err := f.Read(got)
		if err != nil || !bytes.HasPrefix(want, got[:n]) {
			return errors.Join(err, fmt.Errorf("%s: %w", name, content.ErrWrong))
		}
		want = want[n:]
	}
	return nil
}

func measureTars(t *trial) error {
	sources, err := readSources(t.Scale)
	if err != nil {
		return err
	}
	s, err := t.newDiskSite(lab.Options{Nodes: 2, Rate: network.Gbit})
	if err != nil {
		return err
	}
	first, err := s.putTar("first.tar", sources)
	if err != nil {
		return err
	}
	t.describe("A node has a %s tar of Go's source tree, and fetches from a peer, at %v, a second with %d files edited and %d added",
		showBytes(int64(len(first))), network.Gbit, editedFiles, addedFiles)
	reader, holder := s.Nodes[0], s.Nodes[1]
	room := func() (int64, error) {
		if _, err := reader.Agent.AwaitDisk(); err != nil {
			return 0, err
		}
		return content.Allocated(s.cacheOf(reader))
	}
	return t.repeat(func(run int) error {
		name := fmt.Sprintf("second-%d.tar", run)
		second, err := s.putTar(name, edit(sources, rand.New(rand.NewPCG(uint64(run), 0))))
		if err := errors.Join(err, s.startEmpty(ample, s.Nodes...), s.Settle(name, defaultSettle)); err != nil {
			return err
		}
		fill := func() error { return errors.Join(readTar(reader, "first.tar", first), readTar(holder, name, second)) }
		if err := errors.Join(user.Do(fill), s.dropPages([]file{{name: "first.tar"}, {name: name}}, s.Nodes...)); err != nil {
			return err
		}
		one, err1 := room()
		u, err2 := s.watch(func() error { return readTar(reader, name, second) })
		both, err3 := room()
		if err := errors.Join(err1, err2, err3); err != nil {
			return err
		}
		t.judge("On the link, of the second tar", percent, 100*share(u.nodes[0].Received, int64(len(second))), atMost(25))
		t.judge("Disk for both against disk for one", times, share(both, one), atMost(1.3))
		t.record("Disk for one against its size", times, share(one, int64(len(first))))
		t.recordRate("The second tar arrives at", u, int64(len(second)))
		t.recordCPU("second tar", u)
		return nil
	})
}
