package tests

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/exerciser"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/programs"
)

// An agent gives up if its workers die too often, so each program has a node to itself, and all run at once.
func TestProgramsPassWhileWorkersAreKilled(t *testing.T) {
	need(t, programs.Needs...)
	workload := programs.Workload{Tree: "/usr/include/linux", Size: 100}

	c := newLab(t, lab.Options{Nodes: len(programs.Names)})
	for _, n := range c.Nodes {
		n.Agent.At = ""
	}
	must(t, lab.StartAgents(c.Nodes))
	must(t, errors.Join(os.Mkdir(c.Path("home"), 0o700), os.Chown(c.Path("home"), nobody, nobody)))

	var all sync.WaitGroup
	for i, name := range programs.Names {
		n := c.Nodes[i]
		all.Go(func() {
			t.Run(name, func(t *testing.T) {
				kills, err := programs.UnderKills([]exerciser.Agent{&n.Agent}, 4, killSpacing, func() error {
					// Locks are local to a node here, so SQLite's two writers share one.
					cmd := asUser(workload.Command(name, n.Mesh("home"), n.Mesh("home")), nobody)
					logFile := filepath.Join(n.Dir, name+".log")
					p, err := n.Start(cmd, logFile)
					if err != nil {
						return err
					}
					defer p.Kill()
					j := job{p, logFile}
					err = j.awaitEnd()
					return programs.Explain(err, j.output())
				})
				t.Logf("%d kills", kills)
				must(t, err)
			})
		})
	}
	all.Wait()
}

// awaitEnd is Wait for a job whose ordinary work can outlast the lab's patience on a busy machine.
func (j job) awaitEnd() error {
	err := j.Wait()
	for i := 0; i < 3 && !j.Exited(); i++ {
		err = j.Wait()
	}
	return err
}
