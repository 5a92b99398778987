package tests

import (
	"errors"
	"flag"
	"os"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/exerciser"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

var operations = flag.Int("operations", 40_000, "how many calls the exerciser makes")

// exercise runs a round in a new directory, on nodes that are covered or not.
func (c cluster) exercise(agents *exerciser.Cluster, round exerciser.Round, covered, plain []*lab.Node) {
	dir := newFile(0).name
	plan := exerciser.Plan{Round: round, Server: c.Path(dir), FUSEOrigins: c.Nodes[0].ClientProcesses() != nil}
	must(c.t, errors.Join(os.Mkdir(plan.Server, 0), os.Chmod(plan.Server, 0o777)))
	for _, n := range covered {
		plan.Nodes = append(plan.Nodes, exerciser.Node{Name: n.Name, Dir: n.Mesh(dir), Covered: true})
	}
	for _, n := range plain {
		plan.Nodes = append(plan.Nodes, exerciser.Node{Name: "plain " + n.Name, Dir: n.Plain(dir)})
	}
	if len(covered) > 0 {
		first := covered[0]
		must(c.t, lab.AwaitCluster(covered))
		// A node whose worker is new may still be taken for silent.
		eventually(c.t, func() error {
			return c.command(first, "policy", "set", "--cluster", first.Mesh(dir), string(round.Mode)).Run()
		})
		plan.Refresh = []string{first.Agent.Binary, "refresh", "--run-dir", first.Agent.RunDir}
	}
	summary, err := agents.Run(plan)
	c.t.Log(summary)
	must(c.t, err)
	must(c.t, os.RemoveAll(plan.Server))
}

func TestExerciser(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 4})
	covered, plain := c.Nodes[:3], c.Nodes[3:]
	agents := &exerciser.Cluster{KillEvery: killSpacing / 3}
	for _, n := range covered {
		n.Agent.Flags = append(n.Agent.Flags, diskFlags(cacheDir(n), 64*mb)...)
		agents.Agents = append(agents.Agents, &n.Agent)
	}
	must(t, lab.StartAgents(covered))
	must(t, agents.Play(exerciser.Rounds(*operations, 100_000, *seed), func(round exerciser.Round) bool {
		c.run(round.Name(), func(_ *testing.T, c cluster) { c.exercise(agents, round, covered, plain) })
		return !t.Failed()
	}))
	must(t, atLeast("kills", int64(agents.Kills), 1))
}

func TestExerciserFindsNothingOnPlainNFS(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	c.exercise(&exerciser.Cluster{}, exerciser.Round{Mode: exerciser.CloseToOpen, Seed: *seed, Operations: *operations / 5}, nil, c.Nodes)
}
