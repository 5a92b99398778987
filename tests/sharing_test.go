package tests

import (
	"errors"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

func TestColdCrowdCostsOneCopy(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 12, Rate: 100 * network.Mbit})
	must(t, lab.StartAgents(c.Nodes))
	f := c.put(100 * mb)

	server, start := c.traffic(c.Server.Host), time.Now()
	c.read(f, c.Nodes...)
	sent := server().Sent
	t.Logf("%.1f MB/s together; the server sent %.3f copies", 12*100/time.Since(start).Seconds(), float64(sent)/float64(f.Size))
	must(t, within("bytes that the server sent", sent, f.Size, f.Size*12/10))
}

func TestLateReaderIsServedByHolders(t *testing.T) {
	c := newCluster(t, 4)
	holders, late := c.Nodes[:3], c.Nodes[3]
	f := c.put(32 * mb)
	c.read(f, holders...)

	var links []func() network.Traffic
	for _, n := range holders {
		links = append(links, c.traffic(n.Host))
	}
	c.readFromPeers(f, late)
	for i, link := range links {
		t.Logf("%s sent %d bytes", holders[i].Name, link().Sent)
		if link().Sent > f.Size*3/4 {
			t.Errorf("%s did nearly all the work", holders[i].Name)
		}
	}
}

// readScattered reads single pages of a file, far apart and in random order, and returns the time of each.
func (c cluster) readScattered(f file, n *lab.Node, count int) (times []time.Duration) {
	c.t.Helper()
	opened := open(c.t, n.Mesh(f.name), os.O_RDONLY)
	defer opened.Close()
	finish(c.t, func() error {
		for _, i := range rand.New(rand.NewPCG(*seed, f.Seed)).Perm(int(f.Size / block))[:count] {
			start := time.Now()
			// In the middle of a block: the kernel reads ahead from the start of a file.
			if err := f.VerifyAt(opened, int64(i)*block+block/2, page); err != nil {
				return err
			}
			times = append(times, time.Since(start))
		}
		return nil
	})
	return times
}

func TestRandomReadMovesOnePage(t *testing.T) {
	const reads = 200
	c := newCluster(t, 2)
	reader, holder := c.Nodes[0], c.Nodes[1]
	cold, held := c.put(2*reads*block), c.put(2*reads*block)
	c.read(held, holder)

	for _, from := range []struct {
		source *network.Host
		file
	}{{c.Server.Host, cold}, {holder.Host, held}} {
		source, link := c.traffic(from.source), c.traffic(reader.Host)
		c.readScattered(from.file, reader, reads)
		t.Logf("from %s: %d bytes a read", from.source.Name, link().Received/reads)
		must(t, errors.Join(
			atLeast("bytes a read from "+from.source.Name, source().Sent/reads, page),
			within("bytes a read on the reader's link", link().Received/reads, page, page*3/2),
		))
	}
}

func TestScatteredReadsOfHeldDataSkipTheCoordinator(t *testing.T) {
	const reads = 128
	c := newCluster(t, 2)
	reader, holder := c.Nodes[0], c.Nodes[1]
	f := c.put(reads * block)
	c.pin(f, holder)
	questions := func() int64 {
		return askJSON[struct {
			Latency struct{ Coordinator struct{ Count int64 } }
		}](c, reader, "status").Latency.Coordinator.Count
	}
	// The holder counts as resting only once it has said so, or has been quiet for a while.
	eventually(t, func() error {
		must(t, content.Evict(reader.Mesh(f.name)))
		before, fromPeer := questions(), c.status(reader).Bytes.Peer
		c.readScattered(f, reader, reads)
		return errors.Join(within("questions", questions()-before, 0, reads/8), atLeast("bytes from the peer", c.status(reader).Bytes.Peer-fromPeer, reads*page))
	})
}

func directoryBlocks(s lab.Status) int64 { return s.Directory.Blocks }

func TestEvictedPagesAreDiscarded(t *testing.T) {
	c := newCluster(t, 3)
	holder, reader := c.Nodes[0], c.Nodes[1]
	f := c.put(128 * block)
	evict := c.pin(f, holder)
	must(t, is("probes", c.status(holder).Probes, "attached"))
	c.await(holder, func(s lab.Status) error { return is("resident bytes", s.ResidentBytes, f.Size) })

	evict(0)
	start := time.Now()
	c.await(holder, func(s lab.Status) error { return is("resident bytes", s.ResidentBytes, 0) })
	t.Logf("resident_bytes followed within %v", time.Since(start))
	c.await(holder, func(s lab.Status) error {
		return errors.Join(atLeast("discarded blocks", s.Discards.Blocks, 128), within("batches", s.Discards.Batches, 1, 16))
	})
	eventually(t, func() error { return is("blocks in the directory", c.total(c.Nodes, directoryBlocks), 0) })

	c.read(f, reader)
	must(t, is("wrong forwards", c.status(reader).Forwards.Wrong, 0))
}

func TestWithoutDiscardsForwardsGoWrongButBytesDoNot(t *testing.T) {
	c := newCluster(t, 3, "--discards=false")
	holder, reader := c.Nodes[0], c.Nodes[1]
	f := c.put(128 * block)
	c.read(f, holder)
	must(t, content.Evict(holder.Mesh(f.name)))

	c.read(f, reader)
	must(t, atLeast("wrong forwards", c.status(reader).Forwards.Wrong, 1))
}

func TestOneCopyInMemory(t *testing.T) {
	c := newCluster(t, 1)
	n, f := c.Nodes[0], c.put(1000*mb)
	c.read(f, n)

	inOrigin, err := content.Resident(n.Plain(f.name))
	must(t, err)
	s := c.status(n)
	var memory int64
	for _, pid := range n.Agent.Processes() {
		memory += residentMemory(t, pid)
	}
	t.Logf("the origin caches %d bytes, the mount %d MB; the agent holds %d MB", inOrigin, s.ResidentBytes/mb, memory/mb)
	must(t, errors.Join(within("bytes cached by the origin", inOrigin, 0, f.Size/20), within("the agent's memory", memory, 1, 150*mb)))
}

func TestChangedFileIsFreshEverywhere(t *testing.T) {
	c := newCluster(t, 4)
	const size = 3 * mb
	inPlace := func(path string, next content.Content) error { return next.Write(path) }
	for _, change := range []struct {
		name  string
		size  int64
		apply func(path string, next content.Content) error
	}{
		{"same size", size, inPlace},
		{"longer", size + 12345, inPlace},
		{"shorter", size - 12345, inPlace},
		{"same size and mtime", size, func(path string, next content.Content) error {
			old, err := os.Stat(path)
			if err != nil {
				return err
			}
			return errors.Join(next.Write(path), os.Chtimes(path, old.ModTime(), old.ModTime()))
		}},
		{"replaced by a rename", size, func(path string, next content.Content) error {
			return errors.Join(next.Write(path+".new"), os.Rename(path+".new", path))
		}},
	} {
		c.run(change.name, func(t *testing.T, c cluster) {
			f := c.put(size)
			c.read(f, c.Nodes[:3]...)
			f.Content = newFile(change.size).Content
			must(t, change.apply(c.Path(f.name), f.Content))

			// First a node without pages, which only holders of the old version could serve; then a holder.
			c.read(f, c.Nodes[3])
			c.read(f, c.Nodes[0])
			must(t, c.Settle(f.name, settle))
			must(t, checkMapping(f.Content, mapFile(t, c.Nodes[1].Mesh(f.name), f.Size)))
			c.read(f, c.Nodes...)
		})
	}
}
