package tests

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var (
	faultCount = flag.Int("faults", 32, "how many faults to inject, at least")
	faultTime  = flag.Duration("duration", 0, "how long to inject faults, at least")
)

// killSpacing keeps a node's deaths below the rate at which its supervisor gives up.
const killSpacing = 3 * time.Second

// A fault is something that goes wrong on a node for a while.
type fault struct {
	name string
	// endsWorker is true if the worker, and its counters, do not survive.
	endsWorker bool
	begin      outage
}

func nothing() error { return nil }

// A storm injects faults into a load.
type storm struct {
	load
	lastKill map[*lab.Node]*time.Time
}

func (s *storm) faults() []fault {
	return []fault{
		{"kill", true, func(_ cluster, n *lab.Node) (func() error, error) {
			time.Sleep(time.Until(s.lastKill[n].Add(killSpacing)))
			*s.lastKill[n] = time.Now()
			return nothing, n.Agent.KillWorker()
		}},
		{"restart", true, func(_ cluster, n *lab.Node) (func() error, error) { return nothing, n.Agent.Restart() }},
		{"freeze", false, freeze},
		{"cut from peers", false, cutOff},
		{"cut from the server", false, func(c cluster, n *lab.Node) (func() error, error) {
			return n.Heal, n.Drop(network.Cut(c.Server.Host))
		}},
		{"lose packets", false, func(c cluster, n *lab.Node) (func() error, error) {
			return n.Heal, n.Drop(network.Loss{With: append(lab.Hosts(c.Nodes...), c.Server.Host), Percent: 10})
		}},
		{"evict", false, func(_ cluster, n *lab.Node) (end func() error, err error) {
			for _, f := range s.fixed {
				err = errors.Join(err, content.Evict(n.Mesh(f.name)))
			}
			return nothing, err
		}},
	}
}

func (s *storm) inject(f fault, n *lab.Node, lasting time.Duration) error {
	end, err := f.begin(s.cluster, n)
	if err != nil {
		return fmt.Errorf("%s on %s: %w", f.name, n.Name, err)
	}
	time.Sleep(lasting)
	return end()
}

// rage injects two faults at a time, and returns how many there were of each kind. The
// first node's worker is never ended, so that whatever it leaks adds up.
func (s *storm) rage() map[string]int {
	const shortest, longest = 100 * time.Millisecond, 1500 * time.Millisecond
	random, faults, kinds := rand.New(rand.NewPCG(*seed, 0)), s.faults(), map[string]int{}
	for start, count := time.Now(), 0; count < *faultCount || time.Since(start) < *faultTime; {
		var group errgroup.Group
		for _, i := range random.Perm(len(s.Nodes))[:2] {
			f := faults[random.IntN(len(faults))]
			for i == 0 && f.endsWorker {
				f = faults[random.IntN(len(faults))]
			}
			lasting := shortest + time.Duration(random.Int64N(int64(longest-shortest)))
			group.Go(func() error { return s.inject(f, s.Nodes[i], lasting) })
			kinds[f.name]++
			count++
		}
		finish(s.t, group.Wait)
	}
	return kinds
}

func TestFaults(t *testing.T) {
	need(t, "nft")
	c := newCluster(t, 4)
	c.awaitSharing(c.Nodes...)
	levels := c.levels()

	start := time.Now()
	s := &storm{load: c.startLoad(mesh), lastKill: map[*lab.Node]*time.Time{}}
	for _, n := range c.Nodes {
		s.lastKill[n] = new(time.Time)
	}
	kinds := s.rage()
	t.Logf("seed %d: in %v, these faults: %v", *seed, time.Since(start).Round(time.Second), kinds)
	inDoubt := int64(s.stop().InDoubt)

	counted := c.total(c.Nodes, func(s lab.Status) int64 { return s.CallsInDoubt })
	t.Logf("the agents counted %d calls in doubt; %s got %d MB from peers", counted, c.Nodes[0].Name, c.status(c.Nodes[0]).Bytes.Peer/mb)
	// A job has two calls that cannot be repeated in flight, at most.
	must(t, within("calls that failed in doubt", inDoubt, 0, min(counted, 2*int64(kinds["kill"]))))
	must(t, lab.AwaitCluster(c.Nodes))
	c.awaitSharing(c.Nodes...)
	c.awaitLevels(levels)
}

// A level is what an idle agent holds.
type level struct {
	lab.Runtime
	supervisorDescriptors int64
}

func (c cluster) level(n *lab.Node) level {
	s := c.status(n)
	return level{s.Runtime, countMatches(c.t, fmt.Sprintf("/proc/%d/fd/*", s.SupervisorPID))}
}

func (c cluster) levels() (levels []level) {
	for _, n := range c.Nodes {
		levels = append(levels, c.level(n))
	}
	return levels
}

// awaitLevels returns once the agents hold little more than they did. The slack
// covers connections that had not been dialled yet, and garbage.
func (c cluster) awaitLevels(before []level) {
	c.t.Helper()
	for i, n := range c.Nodes {
		was, now := before[i], level{}
		forgetInodes(c.t, n.Agent.At)
		eventually(c.t, func() error {
			now = c.level(n)
			return errors.Join(
				is(n.Name+"'s open files", c.status(n).OpenFiles, 0),
				within(n.Name+"'s goroutines", now.Goroutines, 1, was.Goroutines+30),
				within(n.Name+"'s descriptors", now.Descriptors, 1, was.Descriptors+10),
				within(n.Name+"'s supervisor's descriptors", now.supervisorDescriptors, 1, was.supervisorDescriptors+2),
				within(n.Name+"'s heap", now.HeapBytes, 1, was.HeapBytes+48*mb),
			)
		})
		c.t.Logf("%s held %+v before, and %+v after", n.Name, was, now)
	}
}
