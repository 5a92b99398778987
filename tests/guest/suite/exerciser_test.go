//go:build guest

package suite_test

import (
	"cmp"
	"errors"
	"flag"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/exerciser"
	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

var operations = flag.Int("operations", 0, "how many calls the exerciser makes, if not the usual few")

// diskCluster returns three nodes of their own, with a disk tier each, and their agents.
func diskCluster(t *testing.T, build guestlab.Build) (guestlab.Cluster, []exerciser.Agent) {
	t.Helper()
	// The export is the guest's only disk.
	disk, err := os.MkdirTemp(guestlab.Export, "caches")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(disk) })
	cluster := ownCluster(t, nfs(), nfs(), nfs())
	if *plain {
		return cluster, nil
	}
	for _, node := range cluster {
		node.Flags = []string{"--cache-dir", disk + "/" + node.Host.String(), "--cache-size", "64MB", "--cache-free", "0"}
	}
	if err := cluster.Cover(build); err != nil {
		t.Fatal(err)
	}
	var agents []exerciser.Agent
	for _, node := range cluster {
		agents = append(agents, node.Agent)
	}
	return cluster, agents
}

// plan has the scene's nodes and the outsider carry out a round.
func (s *scene) plan(round exerciser.Round) exerciser.Plan {
	plan := exerciser.Plan{Round: round, Server: s.server(""), ServerLocks: true}
	for _, node := range s.cluster {
		plan.Nodes = append(plan.Nodes, exerciser.Node{Name: node.Host.String(), Dir: s.on(node, ""), Covered: node.Agent != nil})
	}
	plan.Nodes = append(plan.Nodes, exerciser.Node{Name: "plain " + outsider.Host.String(), Dir: s.outsider("")})
	if agent := s.cluster[0].Agent; agent != nil {
		s.must(s.cluster.AwaitMembers())
		s.setMode(string(round.Mode))
		plan.Refresh = agent.Command("refresh")
	}
	return plan
}

func TestExerciser(t *testing.T) {
	heavy(t, oldV3, newV42)
	cluster, agents := diskCluster(t, guestlab.Product)
	// Under emulation a new worker costs as much as a thousand calls.
	killer := &exerciser.Cluster{Agents: agents, KillEvery: 10 * time.Second}
	if *operations > 0 {
		killer.KillEvery = 2 * time.Second // the guest's clock then counts instructions
	}
	count, start := cmp.Or(*operations, 10_000), time.Now()
	// Each round has the time of one test, and tells the host that the guest lives.
	err := killer.Play(exerciser.Rounds(count, 50_000, seed()), func(round exerciser.Round) bool {
		return t.Run(round.Name(), func(t *testing.T) {
			s := newScene(t, cluster, "")
			summary, err := killer.Run(s.plan(round))
			s.Log(summary)
			s.must(err)
		})
	})
	if err != nil {
		t.Fatal(err)
	}
	if !t.Failed() {
		t.Logf("%d operations and %d kills in %v", count, killer.Kills, time.Since(start).Round(time.Second))
	}
}

func TestExerciserCatchesABuildWithoutVersionCheck(t *testing.T) {
	needAgents(t)
	heavy(t, newV3)
	cluster, _ := diskCluster(t, guestlab.NoVersion)
	s := newScene(t, cluster, "")
	_, err := s.plan(exerciser.Round{Mode: exerciser.CloseToOpen, Seed: seed(), Operations: 30_000}).Run(func(exerciser.Tally) error { return nil })
	if !errors.Is(err, exerciser.ErrBrokenPromise) {
		s.Fatalf("the exerciser found no stale read: %v", err)
	}
	first, _, _ := strings.Cut(err.Error(), "\n")
	s.Log("caught:", first)
}
