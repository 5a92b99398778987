package tests

import (
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

// An outage takes a node away from its peers, and returns how to end that.
type outage func(c cluster, victim *lab.Node) (end func() error, err error)

func freeze(_ cluster, victim *lab.Node) (func() error, error) { return victim.Agent.Freeze() }

func crash(_ cluster, victim *lab.Node) (func() error, error) {
	return victim.Agent.Start, victim.Agent.Crash()
}

func cutOff(c cluster, victim *lab.Node) (func() error, error) {
	return victim.Heal, victim.Drop(network.Cut(lab.Hosts(c.Nodes...)...))
}

func TestLostPeerCostsOneWait(t *testing.T) {
	need(t, "nft")
	const (
		reads = 60
		// A read that takes this long has waited for the peer: the origin answers a thousand times faster.
		waited = 400 * time.Millisecond
	)
	for victim, role := range []string{"coordinator", "holder"} {
		for _, lost := range []struct {
			how   string
			begin outage
		}{{"frozen", freeze}, {"killed", crash}, {"cut off", cutOff}} {
			t.Run(role+" "+lost.how, func(t *testing.T) {
				c := newLab(t, lab.Options{Nodes: 3})
				c.startWithCoordinators(1)
				holder, reader := c.Nodes[1], c.Nodes[2]
				c.awaitSharing(holder, reader)
				f := c.put(reads * block)
				c.read(f, holder)

				end, err := lost.begin(c, c.Nodes[victim])
				must(t, err)
				times := c.readScattered(f, reader, reads)
				c.read(f, reader)
				must(t, end())

				t.Logf("the longest read took %v", slices.Max(times))
				// A second wait is let pass: a busy machine can stall any read.
				waits := slices.DeleteFunc(times, func(d time.Duration) bool { return d < waited })
				must(t, within("reads that waited", int64(len(waits)), 0, 2))
				c.awaitSharing(holder, reader)
			})
		}
	}
}

func TestSlowHolderIsRoutedAround(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 4})
	c.startWithCoordinators(1)
	slow, fast, reader := c.Nodes[1], c.Nodes[2], c.Nodes[3]
	f := c.put(64 * mb)
	c.read(f, slow, fast)
	must(t, slow.Shape(5*network.Mbit))

	link, start := c.traffic(slow.Host), time.Now()
	c.read(f, reader)
	t.Logf("the read took %v, and the slow holder sent %d bytes of it", time.Since(start), link().Sent)
	// Taking turns would give it half.
	must(t, within("bytes from the slow holder", link().Sent, 0, f.Size/8))
}

func TestParkedReadersOutliveTheirSource(t *testing.T) {
	if ranAside(t) {
		return
	}
	t.Run("its NFS mount hangs", func(t *testing.T) {
		need(t, "nft")
		c := newLab(t, lab.Options{Nodes: 4})
		c.startWithCoordinators(1)
		source := c.Nodes[1]
		f := c.put(8 * mb)
		opened := open(t, source.Mesh(f.name), os.O_RDONLY)
		must(t, source.Drop(network.Cut(c.Server.Host)))
		stuck := make(chan error, 1)
		go func() { stuck <- f.VerifyAt(opened, 0, int(f.Size)) }()
		c.await(c.Nodes[0], func(s lab.Status) error { return atLeast("blocks being fetched", s.Directory.Blocks, 1) })

		start := time.Now()
		c.read(f, c.Nodes[2:]...)
		t.Logf("the others finished after %v", time.Since(start))
		must(t, source.Heal())
		finish(t, func() error { return <-stuck })
	})

	t.Run("it dies", func(t *testing.T) {
		c := newLab(t, lab.Options{Nodes: 4})
		c.startWithCoordinators(1)
		source := c.Nodes[1]
		f := c.put(8 * mb)
		must(t, source.Shape(20*network.Mbit))
		c.startReader(source, f)
		c.await(c.Nodes[0], func(s lab.Status) error { return atLeast("blocks being fetched", s.Directory.Blocks, 1) })
		link := c.traffic(source.Host)
		parked := []job{c.startReader(c.Nodes[2], f), c.startReader(c.Nodes[3], f)}
		eventually(t, func() error { return atLeast("bytes passed on", link().Sent, block) })

		must(t, source.Agent.Crash())
		for _, j := range parked {
			j.succeed(t)
		}
		must(t, source.Agent.Start())
	})
}

func TestCoordinatorRelearnsFromHolders(t *testing.T) {
	const blocks = 320 // five stripes
	c := newLab(t, lab.Options{Nodes: 5})
	c.startWithCoordinators(2)
	coordinators, holder := c.Nodes[:2], c.Nodes[2]
	f := c.put(blocks * block)
	c.read(f, holder)
	awaitDirectory := func(nodes []*lab.Node) {
		eventually(t, func() error { return atLeast("blocks in the directory", c.total(nodes, directoryBlocks), blocks) })
	}

	must(t, lab.Each(coordinators, func(n *lab.Node) error { return n.Agent.KillWorker() }))
	awaitDirectory(coordinators)
	c.readFromPeers(f, c.Nodes[3])

	// The one that keeps more leaves, and the other is chosen in its place.
	if c.status(coordinators[0]).Directory.Blocks < blocks/2 {
		coordinators = []*lab.Node{coordinators[1], coordinators[0]}
	}
	must(t, coordinators[0].Agent.Stop())
	must(t, lab.AwaitCluster(append(coordinators[1:2:2], c.Nodes[2:]...)))
	awaitDirectory(coordinators[1:])
	c.readFromPeers(f, c.Nodes[4])
}

func TestCorruptPeerIsCaughtAndAvoided(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	corrupt, reader := c.Nodes[1], c.Nodes[2]
	corrupt.Agent.Binary = c.Dir + "/corrupt"
	install(t, corruptPagemesh.path(), corrupt.Agent.Binary)
	c.startWithCoordinators(1)
	files := c.putMany(2, 16*mb)
	for _, f := range files {
		c.read(f, corrupt)
	}

	c.read(files[0], reader)
	must(t, atLeast("corrupt forwards", c.status(reader).Forwards.Corrupt, 1))
	c.awaitLog(reader, "corrupt", corrupt.Name)

	link := c.traffic(corrupt.Host)
	c.read(files[1], reader)
	must(t, within("bytes still taken from the corrupt peer", link().Sent, 0, files[1].Size/20))
}

func TestOverloadedHolderRefuses(t *testing.T) {
	const filesEach = 24
	c := newLab(t, lab.Options{Nodes: 8})
	c.startWithCoordinators(1)
	holder, askers := c.Nodes[1], c.Nodes[2:]
	// No two askers want the same file, so none can relieve the holder.
	files := c.putMany(filesEach*len(askers), 2*mb)
	c.startReader(holder, files...).succeed(t)
	worker := c.status(holder).PID
	before := procStatus(t, worker, "VmHWM") << 10
	must(t, holder.Shape(100*network.Mbit))

	var readers []job
	for i, n := range askers {
		readers = append(readers, c.startReader(n, files[i*filesEach:][:filesEach]...))
	}
	for _, j := range readers {
		j.succeed(t)
	}
	refusals := c.total(askers, func(s lab.Status) int64 { return s.Forwards.Busy })
	growth := procStatus(t, worker, "VmHWM")<<10 - before
	t.Logf("%d refusals; the holder's peak memory grew by %d MB", refusals, growth/mb)
	must(t, errors.Join(atLeast("refusals", refusals, 1), within("growth of the holder's peak memory", growth, 0, 150*mb)))
}
