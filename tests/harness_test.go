package tests

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

const (
	page  = 4 << 10
	block = 256 << 10
	mb    = 1_000_000

	// settle is shorter than the agent's default, to save the wait before each test.
	settle = 200 * time.Millisecond
)

// A cluster is a lab that belongs to a test or a benchmark.
type cluster struct {
	*lab.Lab
	t testing.TB
}

// A file is one of the export's.
type file struct {
	name string
	content.Content
}

// newLab returns a lab whose agents are ready to be started.
func newLab(t testing.TB, options lab.Options, flags ...string) cluster {
	t.Helper()
	need(t)
	l, err := lab.Start(options)
	must(t, err)
	t.Cleanup(func() {
		if err := l.StopAgents(); err != nil {
			t.Error(err)
		}
		if err := lab.Each(l.Nodes, func(n *lab.Node) error { return n.Agent.Trouble() }); err != nil {
			t.Error(err)
		}
		for _, n := range l.Nodes {
			if log := n.Agent.Log(); t.Failed() && log != "" {
				t.Logf("the end of %s's log:\n%s", n.Name, log[max(0, len(log)-2000):])
			}
		}
		if err := l.Close(); err != nil {
			t.Error(err)
		}
	})
	// The copy is within every user's reach.
	binary := filepath.Join(l.Dir, "pagemesh")
	install(t, pagemesh.path(), binary)
	must(t, l.Configure(binary, append([]string{"--settle", settle.String()}, flags...)...))
	return cluster{l, t}
}

// newCluster returns a lab with unshaped links, whose agents have found each other.
func newCluster(t testing.TB, nodes int, flags ...string) cluster {
	t.Helper()
	c := newLab(t, lab.Options{Nodes: nodes}, flags...)
	must(t, lab.StartAgents(c.Nodes))
	return c
}

// run is t.Run for a subtest that shares the lab.
func (c cluster) run(name string, test func(*testing.T, cluster)) {
	c.t.(*testing.T).Run(name, func(t *testing.T) { test(t, cluster{c.Lab, t}) })
}

var lastSeed atomic.Uint64

// newFile names contents that no other file has.
func newFile(size int64) file {
	seed := lastSeed.Add(1)
	return file{fmt.Sprintf("file-%d", seed), content.Content{Seed: seed, Size: size}}
}

// put writes a new file on the server, and returns once it may be shared.
func (c cluster) put(size int64) file {
	c.t.Helper()
	return c.putMany(1, size)[0]
}

func (c cluster) putMany(count int, size int64) (files []file) {
	c.t.Helper()
	for range count {
		f := newFile(size)
		must(c.t, c.Put(f.name, f.Content))
		files = append(files, f)
	}
	must(c.t, c.Settle(files[count-1].name, settle))
	return files
}

// read has the nodes read a file through their agents, all at once, and checks every byte.
func (c cluster) read(f file, nodes ...*lab.Node) {
	c.t.Helper()
	finish(c.t, func() error { return lab.Each(nodes, func(n *lab.Node) error { return f.Verify(n.Mesh(f.name)) }) })
}

// pin reads a file through a mapping that lasts. A test that counts pages exactly
// needs that: some machines reclaim idle pages all the time, but not mapped ones.
// The function that it returns evicts the file from an offset on.
func (c cluster) pin(f file, n *lab.Node) (evict func(from int64)) {
	c.t.Helper()
	mapping := mapFile(c.t, n.Mesh(f.name), f.Size)
	must(c.t, checkMapping(f.Content, mapping))
	return func(from int64) {
		opened := open(c.t, n.Mesh(f.name), os.O_RDONLY)
		must(c.t, errors.Join(unix.Madvise(mapping[from:], unix.MADV_DONTNEED), unix.Fadvise(int(opened.Fd()), from, 0, unix.FADV_DONTNEED), opened.Close()))
	}
}

// traffic returns what has crossed a host's link since the call, each time that it is asked.
func (c cluster) traffic(h *network.Host) func() network.Traffic {
	read := func() network.Traffic {
		now, err := h.Traffic()
		must(c.t, err)
		return now
	}
	start := read()
	return func() network.Traffic { return read().Since(start) }
}

// readFromPeers is read, and fails unless the server sends under 5% of the file.
func (c cluster) readFromPeers(f file, nodes ...*lab.Node) {
	c.t.Helper()
	server := c.traffic(c.Server.Host)
	c.read(f, nodes...)
	if sent := server().Sent; sent >= f.Size/20 {
		c.t.Errorf("the server sent %d bytes of a file of %d that peers hold", sent, f.Size)
	}
}

// awaitSharing returns once a new file that the first node has read reaches the others without the server.
func (c cluster) awaitSharing(nodes ...*lab.Node) {
	c.t.Helper()
	eventually(c.t, func() error {
		f := c.put(8 * mb)
		c.read(f, nodes[0])
		server := c.traffic(c.Server.Host)
		c.read(f, nodes[1:]...)
		if sent := server().Sent; sent >= f.Size/20 {
			return fmt.Errorf("the server still sends %d bytes of a file of %d that %s holds", sent, f.Size, nodes[0].Name)
		}
		return os.Remove(c.Path(f.name))
	})
}

func (c cluster) status(n *lab.Node) lab.Status {
	c.t.Helper()
	return c.await(n, func(lab.Status) error { return nil })
}

func (c cluster) await(n *lab.Node, check func(lab.Status) error) lab.Status {
	c.t.Helper()
	s, err := n.Agent.Await(check)
	must(c.t, err)
	return s
}

// total adds up one figure of the nodes' statuses.
func (c cluster) total(nodes []*lab.Node, figure func(lab.Status) int64) (sum int64) {
	c.t.Helper()
	for _, n := range nodes {
		sum += figure(c.status(n))
	}
	return sum
}

func (c cluster) awaitLog(n *lab.Node, words ...string) {
	c.t.Helper()
	eventually(c.t, func() error {
		for line := range strings.Lines(n.Agent.Log()) {
			if missingWord(line, words) == "" {
				return nil
			}
		}
		return fmt.Errorf("no line of %s's log has all of %q", n.Name, words)
	})
}
