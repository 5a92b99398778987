package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

// diskRows measure the disk tier.
var diskRows = []row{
	{name: "disk-restart", measure: measureDiskRestart},
	{name: "disk-quarters", measure: measureQuarters},
	{name: "disk-tar", measure: measureTars},
	{name: "disk-distant", measure: measureDistantServer},
	{name: "disk-rates", programs: []string{"rclone"}, measure: measureDiskRates},
}

// ample is a size that no row fills.
const ample = 100_000 * mb

// A diskSite is a site with a directory on a real disk, beside the results. The lab's own is in memory.
type diskSite struct {
	*site
	dir string
}

func (t *trial) newDiskSite(options lab.Options) (diskSite, error) {
	s, err := t.newSite(options)
	if err != nil {
		return diskSite{}, err
	}
	dir, err := filepath.Abs(filepath.Join(t.Out, "disk-scratch"))
	if err == nil {
		err = errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)) // a run that was killed has left one
	}
	if err != nil {
		return diskSite{}, err
	}
	s.unmounts = append(s.unmounts, func() error { return errors.Join(s.StopAgents(), os.RemoveAll(dir)) })
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil || st.Type == unix.TMPFS_MAGIC {
		return diskSite{}, errors.Join(err, fmt.Errorf("%s is not on a disk; choose another --out", dir))
	}
	return diskSite{s, dir}, nil
}

func (s diskSite) cacheOf(n *lab.Node) string { return filepath.Join(s.dir, n.Name) }

// startEmpty starts all agents afresh, and gives some of them an empty disk tier.
func (s diskSite) startEmpty(size int64, tiered ...*lab.Node) error {
	if err := s.StopAgents(); err != nil {
		return err
	}
	for _, n := range s.Nodes {
		n.Agent.Flags = slices.Clone(s.t.AgentFlags)
		if slices.Contains(tiered, n) {
			n.Agent.Flags = append(n.Agent.Flags, "--cache-dir", s.cacheOf(n), "--cache-size", fmt.Sprint(size))
		}
		if err := os.RemoveAll(s.cacheOf(n)); err != nil {
			return err
		}
	}
	return lab.StartAgents(s.Nodes)
}

// dropPages waits for the nodes' tiers to be idle, and empties the page cache of some files and of the tiers' own.
func (s diskSite) dropPages(files []file, nodes ...*lab.Node) error {
	return lab.Each(nodes, func(n *lab.Node) error {
		_, err := n.Agent.AwaitDisk()
		for _, f := range files {
			err = errors.Join(err, evict(f, mesh, n), evict(f, plain, n))
		}
		return errors.Join(err, content.EvictTree(s.cacheOf(n)))
	})
}

func measureDiskRestart(t *trial) error {
	size := t.size(1000 * mb)
	t.describe("2 nodes on %v links read a %s file; at once all agents restart, with their page caches dropped, and both read it again", network.Gbit, showBytes(size))
	s, err := t.newDiskSite(lab.Options{Nodes: 2, Rate: network.Gbit})
	if err != nil {
		return err
	}
	files, err := s.put(1, size)
	if err != nil {
		return err
	}
	return t.repeat(func(int) error {
		if err := s.startEmpty(ample, s.Nodes...); err != nil {
			return err
		}
		if _, err := s.read(files[0], mesh, s.Nodes...); err != nil {
			return err
		}
		if err := errors.Join(s.StopAgents(), content.EvictTree(s.dir), evict(files[0], plain, s.Nodes...), lab.StartAgents(s.Nodes)); err != nil {
			return err
		}
		u, err := s.read(files[0], mesh, s.Nodes...)
		if err != nil {
			return err
		}
		t.judge("The server sent, of the file", percent, 100*share(u.server.Sent, size), atMost(1))
		t.recordRate("Both nodes together, on one disk", u, 2*size)
		t.recordCPU("second read", u)
		return nil
	})
}

func measureQuarters(t *trial) error {
	const nodes, each = 4, 6
	size := t.size(25 * mb)
	total := nodes * each * size
	t.describe("4 nodes on %v links, each with room for a third of %d files of %s, have each read a quarter; with page caches dropped, each reads all",
		network.Gbit, nodes*each, showBytes(size))
	s, err := t.newDiskSite(lab.Options{Nodes: nodes, Rate: network.Gbit})
	if err != nil {
		return err
	}
	files, err := s.put(nodes*each, size)
	if err != nil {
		return err
	}
	return t.repeat(func(int) error {
		if err := s.startEmpty(max(total/3, 1<<20), s.Nodes...); err != nil {
			return err
		}
		err := eachAsUser(s.Nodes, func(i int, n *lab.Node) error { return verifyAll(files[i*each:][:each], mesh, n) })
		if err := errors.Join(err, s.dropPages(files, s.Nodes...)); err != nil {
			return err
		}
		u, err := s.watch(func() error { return lab.Each(s.Nodes, func(n *lab.Node) error { return verifyAll(files, mesh, n) }) })
		if err != nil {
			return err
		}
		t.judge("The server sent, of the data set", percent, 100*share(u.server.Sent, total), atMost(25))
		t.recordRate("All nodes together", u, nodes*total)
		t.recordCPU("reading all", u)
		return nil
	})
}

func measureDistantServer(t *trial) error {
	const roundTrip, near = 100 * time.Millisecond, 10 * network.Gbit
	size := t.size(300 * mb)
	t.describe("The server is a round trip of %v away, at %v. One node reads a %s file and drops its pages; then a second, %v from the first, reads it",
		roundTrip, network.Gbit, showBytes(size), near)
	s, err := t.newDiskSite(lab.Options{Nodes: 2, Rate: near})
	if err != nil {
		return err
	}
	files, err := s.put(t.Runs, size)
	if err = errors.Join(err, s.Server.Shape(network.Gbit), s.startEmpty(ample, s.Nodes...)); err != nil {
		return err
	}
	end, err := s.Server.Delay(roundTrip)
	if err != nil {
		return err
	}
	s.unmounts = append(s.unmounts, func() error { end(); return nil })
	return t.repeat(func(run int) error {
		var usages []usage
		for _, n := range s.Nodes {
			u, err := s.read(files[run], mesh, n)
			if err := errors.Join(err, s.dropPages(files[run:][:1], n)); err != nil {
				return err
			}
			usages = append(usages, u)
		}
		first, second := usages[0], usages[1]
		t.judge("The second node's rate against the first's", times, second.speedup(first), atLeast(5))
		t.recordRate("The first node", first, size)
		t.recordRate("The second node", second, size)
		t.record("The server sent the second", percent, 100*share(second.server.Sent, size))
		t.recordCPU("second node", second)
		return nil
	})
}
