package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var pythonRows = []row{{name: "python", programs: []string{systemPython}, measure: measurePython}}

var pythonModes = []string{"immutable", "lease:5m"}

const (
	pythonRate = 100 * network.Mbit
	// kernelReadAhead is the default of the kernel's NFS client. With the lab's larger
	// one, each fault in a library would have plain NFS fetch megabytes that nobody needs.
	kernelReadAhead = 128 << 10
	// attributeLife is longer than the NFS clients keep attributes, so that a second start cannot live on those.
	attributeLife = 3200 * time.Millisecond
)

// A pythonLab has a copy of Python for each run, so that each starts cold.
type pythonLab struct {
	*site
	*interpreter
}

func pythonCopy(run int) string { return fmt.Sprintf("python-%d", run) }

func (t *trial) newPythonLab(p *interpreter, nodes int) (pythonLab, error) {
	s, err := t.newSite(lab.Options{Nodes: nodes, Rate: pythonRate})
	if err != nil {
		return pythonLab{}, err
	}
	if err := t.repeat(func(run int) error { return p.copyTo(s.Path(pythonCopy(run))) }); err != nil {
		return pythonLab{}, err
	}
	time.Sleep(defaultSettle)
	return pythonLab{s, p}, lab.Each(s.Nodes, func(n *lab.Node) error { return lab.SetReadAhead(n.Origin, kernelReadAhead) })
}

func measurePython(t *trial) error {
	nodes := min(crowdNodes, max(2, t.count(crowdNodes)))
	t.describe("%d nodes on %v links each start Debian's Python from the export, and import numpy and scipy. The NFS mounts read ahead %d KiB, the kernel's default",
		nodes, pythonRate, kernelReadAhead>>10)
	p, err := findInterpreter()
	if err != nil {
		return err
	}
	var alone, together []usage
	if !t.NoPlain {
		if alone, together, err = t.plainStarts(p, nodes); err != nil {
			return fmt.Errorf("plain NFS: %w", err)
		}
	}
	for _, mode := range pythonModes {
		l, err := t.newPythonLab(p, nodes)
		if err != nil {
			return err
		}
		for _, n := range l.Nodes {
			n.Agent.MountOptions = []string{"consistency=" + mode}
		}
		if err := l.startAgents(l.Nodes); err != nil {
			return err
		}
		name := "`" + mode + "`: "
		err = t.repeat(func(run int) error {
			cold, second, err := l.startTwice(run)
			if err != nil {
				return err
			}
			if !t.NoPlain {
				t.judge(name+"requests, over those of one plain node", times, share(cold.requests.Total(), alone[run].requests.Total()), atMost(1.5))
				t.judge(name+"speed of the cold start against plain NFS", times, cold.speedup(together[run]), atLeast(5))
			}
			t.judge(name+"requests in a second start", number, float64(second.requests.Total()), atMost(0))
			t.recordStart(name, cold)
			t.recordTime(name+"second start", second)
			t.recordCPU(name+"cold start", cold)
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", mode, err)
		}
		if err := t.closeSites(); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) recordStart(name string, u usage) {
	t.recordTime(name+"cold start", u)
	t.record(name+"READs among the server's calls", number, float64(u.requests["READ"]))
}

// plainStarts has one node start alone, and then all the others together.
func (t *trial) plainStarts(p *interpreter, nodes int) (alone, together []usage, err error) {
	l, err := t.newPythonLab(p, 1+nodes)
	if err != nil {
		return nil, nil, err
	}
	for i, group := range [][]*lab.Node{l.Nodes[:1], l.Nodes[1:]} {
		name := []string{"Plain NFS, one node: ", "Plain NFS, all nodes: "}[i]
		usages, err := t.baselines(func(run int) (usage, error) {
			u, used, err := l.startAll(run, plain, group)
			if err != nil {
				return u, err
			}
			t.recordStart(name, u)
			return u, l.check(run, used, plain, group)
		})
		if err != nil {
			return nil, nil, err
		}
		alone, together = together, usages
	}
	return alone, together, t.closeSites()
}

// startTwice counts whatever the agents ask of the server between the starts as a part of the first.
func (l pythonLab) startTwice(run int) (cold, second usage, err error) {
	var used []string
	whole, err := l.watchAsRoot(func() (err error) {
		cold, used, err = l.startAll(run, mesh, l.Nodes)
		time.Sleep(attributeLife)
		return err
	})
	if err != nil {
		return cold, second, err
	}
	cold.requests, cold.server = whole.requests, whole.server
	if second, _, err = l.startAll(run, mesh, l.Nodes); err != nil {
		return cold, second, err
	}
	return cold, second, l.check(run, used, mesh, l.Nodes)
}

// startAll returns once Python has ended on all of the nodes, with the files that it used.
func (l pythonLab) startAll(run int, by route, nodes []*lab.Node) (usage, []string, error) {
	used := make([][]string, len(nodes))
	u, err := l.watch(func() error {
		return eachAsUser(nodes, func(i int, n *lab.Node) (err error) {
			used[i], err = l.start(by(n, pythonCopy(run)))
			return err
		})
	})
	return u, used[0], err
}

func (l pythonLab) check(run int, used []string, by route, nodes []*lab.Node) error {
	for _, name := range used {
		name = filepath.Join(pythonCopy(run), name)
		original, err := os.ReadFile(l.Path(name))
		if err != nil {
			return err
		}
		if err := lab.Each(nodes, func(n *lab.Node) error { return checkCached(by(n, name), original) }); err != nil {
			return err
		}
	}
	return nil
}
