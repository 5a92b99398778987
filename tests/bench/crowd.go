package bench

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

const crowdNodes = 12

var crowdRows = []row{
	{name: "crowd", measure: crowd{
		rate: 100 * network.Mbit, size: 100 * mb, bulk: "quic", plainAtOnce: 3,
		speedup: atLeast(10.5).main(), serverCopies: atMost(1.05), nodeCopies: atMost(2),
	}.measure},
	{name: "crowd-gigabit", measure: crowd{rate: network.Gbit, size: 200 * mb, bulk: "tcp", plainAtOnce: 1, speedup: atLeast(8).main(), coresMayLimit: true}.measure},
}

// A crowd is all nodes starting to read one cold file together.
type crowd struct {
	rate network.Rate
	size int64
	bulk string
	// plainAtOnce is how many runs of plain NFS go side by side, in a lab each. On slow
	// links they leave the cores idle, and one after the other they would take minutes.
	plainAtOnce int

	speedup, serverCopies, nodeCopies Target
	// coresMayLimit adds a second target, for machines on which not even the floor could reach the first.
	coresMayLimit bool
}

func (c crowd) measure(t *trial) error {
	size := t.size(c.size)
	t.describe("%d nodes on %v links read one cold %s file, with `--bulk %s`", crowdNodes, c.rate, showBytes(size), c.bulk)
	baselines, err := c.plainRuns(t, size)
	if err != nil {
		return fmt.Errorf("plain NFS: %w", err)
	}
	var ceilings []float64
	if c.coresMayLimit && !t.NoPlain {
		if ceilings, err = t.floorCeilings(size); err != nil {
			return err
		}
	}
	s, err := t.newCluster(lab.Options{Nodes: crowdNodes, Rate: c.rate}, "--bulk", c.bulk)
	if err != nil {
		return err
	}
	files, err := s.put(t.Runs, size)
	if err != nil {
		return err
	}
	return t.repeat(func(run int) error {
		u, err := s.readOnce(files[run], mesh, s.Nodes...)
		if err != nil {
			return err
		}
		if !t.NoPlain {
			baseline := baselines[run]
			t.judge("Rate against plain NFS", times, u.speedup(baseline), c.speedup)
			t.recordRate("All nodes, plain NFS", baseline, crowdNodes*size)
			t.judge("Plain NFS: share of the server's link", percent, linkShare(baseline, crowdNodes*size, c.rate), fullLink)
		}
		if ceilings != nil {
			t.judge("Or else: share of the rate that the cores would allow at the floor's CPU for each GB", percent, 100*u.rate(crowdNodes*size)/ceilings[run], atLeast(85).main())
		}
		t.recordRate("All nodes, pagemesh", u, crowdNodes*size)
		t.judge("The server sent", copies, share(u.server.Sent, size), c.serverCopies)
		t.judge("The busiest node sent", copies, share(u.mostSent(), size), c.nodeCopies)
		t.recordCPU("read", u)
		return nil
	})
}

// floorCeilings returns, for each run, the MB/s that all cores together could move between nodes at the floor's cost.
func (t *trial) floorCeilings(size int64) (ceilings []float64, err error) {
	s, err := t.newSite(lab.Options{Nodes: 2})
	if err != nil {
		return nil, err
	}
	files, err := s.put(1, size)
	if err != nil {
		return nil, err
	}
	holder, reader := s.Nodes[0], s.Nodes[1]
	pair, err := s.startFloor(files, reader, holder)
	if err != nil {
		return nil, err
	}
	err = t.repeat(func(int) error {
		u, err := pair.stream(files[0], reader, holder)
		ceilings = append(ceilings, 1000*float64(runtime.NumCPU())/u.perGB(size))
		return err
	})
	return ceilings, errors.Join(err, t.closeSites())
}

func (c crowd) plainRuns(t *trial, size int64) (usages []usage, err error) {
	for !t.NoPlain && len(usages) < t.Runs {
		f, sites := t.newFile(size), make([]*site, min(c.plainAtOnce, t.Runs-len(usages)))
		for i := range sites {
			if sites[i], err = t.newSite(lab.Options{Nodes: crowdNodes, Rate: c.rate}); err != nil {
				return nil, err
			}
			if err := sites[i].Put(f.name, f.Content); err != nil {
				return nil, err
			}
		}
		var readers sync.WaitGroup
		batch, errs := make([]usage, len(sites)), make([]error, len(sites))
		for i, s := range sites {
			readers.Go(func() { batch[i], errs[i] = s.read(f, plain, s.Nodes...) })
		}
		readers.Wait()
		if err := errors.Join(append(errs, t.closeSites())...); err != nil {
			return nil, err
		}
		usages = append(usages, batch...)
	}
	return usages, nil
}
