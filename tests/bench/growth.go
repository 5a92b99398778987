package bench

import (
	"fmt"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var growthRows = []row{
	{name: "growth", measure: measureGrowth},
	{name: "origin-share", measure: measureOriginShare},
}

const growthRate = 100 * network.Mbit

var growthSteps = []int{1, 2, 4, 8, 12, 24}

func growthFigure(l layer, nodes int) string { return fmt.Sprintf("%d reading, %s", nodes, l) }

func measureGrowth(t *trial) error {
	size := t.size(24 * mb)
	// Plain NFS reaches the rate of the server's link at once, so a short read shows it.
	plainTotal := size / 2
	t.describe("A growing cluster on %v links reads one cold %s file; the rate is that of all nodes together. Over plain NFS they read a smaller one, %s in all",
		growthRate, showBytes(size), showBytes(plainTotal))
	s, err := t.newSite(lab.Options{Nodes: growthSteps[len(growthSteps)-1], Rate: growthRate})
	if err != nil {
		return err
	}
	files, err := s.put(len(growthSteps)*t.Runs, size)
	if err != nil {
		return err
	}
	started := 0
	for step, count := range growthSteps {
		nodes := s.Nodes[:count]
		if err := lab.Each(nodes[started:], func(n *lab.Node) error { return n.Agent.Start() }); err != nil {
			return err
		}
		started = count
		if err := lab.AwaitCluster(nodes); err != nil {
			return err
		}
		err := t.repeat(func(run int) error {
			u, err := s.readOnce(files[step*t.Runs+run], mesh, nodes...)
			if err != nil {
				return err
			}
			t.recordRate(growthFigure(meshLayer, count), u, int64(count)*size)
			t.recordCPU(fmt.Sprintf("%d reading", count), u)
			if t.NoPlain {
				return nil
			}
			small := t.newFile(plainTotal / int64(count))
			if err := s.Put(small.name, small.Content); err != nil {
				return err
			}
			baseline, err := s.readOnce(small, plain, nodes...)
			if err != nil {
				return err
			}
			t.recordRate(growthFigure(noLayer, count), baseline, int64(count)*small.Size)
			return nil
		})
		if err != nil {
			return fmt.Errorf("%d nodes: %w", count, err)
		}
	}
	return nil
}

// measureOriginShare has the case that the setting is for: the holder's link is the limit, and the server's is idle.
func measureOriginShare(t *trial) error {
	const readers, nodeRate, serverRate = 4, 100 * network.Mbit, network.Gbit
	size := t.size(8 * mb)
	t.describe("%d nodes on %v links each read a different %s file that one other node holds; the server's link has %v", readers, nodeRate, showBytes(size), serverRate)
	s, err := t.newSite(lab.Options{Nodes: readers + 1, Rate: nodeRate})
	if err != nil {
		return err
	}
	files, err := s.put(readers*t.Runs, size)
	if err != nil {
		return err
	}
	if err := s.Server.Shape(serverRate); err != nil {
		return err
	}
	holder := s.Nodes[readers]
	read := func(run int, by route) (usage, error) {
		return s.watch(func() error {
			return eachAsUser(s.Nodes[:readers], func(i int, n *lab.Node) error {
				f := files[run*readers+i]
				return f.Verify(by(n, f.name))
			})
		})
	}
	baselines, err := t.baselines(func(run int) (usage, error) { return read(run, plain) })
	if err != nil {
		return err
	}
	for _, setting := range []string{"0%", "50%", "75%"} {
		if err := s.startAgents(s.Nodes, "--origin-share", setting); err != nil {
			return err
		}
		if err := s.fill(holder, nodeRate, serverRate, files...); err != nil {
			return err
		}
		name := "`--origin-share " + setting + "`"
		err := t.repeat(func(run int) error {
			u, err := read(run, mesh)
			if err != nil {
				return err
			}
			if !t.NoPlain {
				t.record(name+": "+rateRatio, times, u.speedup(baselines[run]))
			}
			t.recordRate(name+": all readers", u, readers*size)
			t.record(name+": the server sent", copies, share(u.server.Sent, readers*size))
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
