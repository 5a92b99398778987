//go:build guest

package suite_test

import (
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/exerciser"
	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
	"github.com/pagemesh/pagemesh/tests/internal/programs"
)

func TestProgramsPassWhileWorkersAreKilled(t *testing.T) {
	heavy(t, oldV42, newV3)
	workload := programs.Workload{Tree: "/usr/include/linux/tc_act", Size: 4}
	play(t, ownCluster(t, nfs(), nfs()), func(s *scene) {
		s.cover(guestlab.Product)
		for _, name := range programs.Names {
			var agents []exerciser.Agent
			for i, node := range s.cluster {
				// Only SQLite uses the second node.
				if node.Agent != nil && (i == 0 || name == "sqlite") {
					agents = append(agents, node.Agent)
				}
			}
			spacing := 2500 * time.Millisecond
			if name == "git" {
				// Under emulation a new worker takes seconds, and git runs longest.
				spacing = 10 * time.Second
			}
			root.Do(func() {
				start := time.Now()
				kills, err := programs.UnderKills(agents, 1, spacing, func() error {
					var output strings.Builder
					cmd := workload.Command(name, s.a(""), s.b(""))
					cmd.Stdout, cmd.Stderr = &output, &output
					if err := alice.Start(cmd); err != nil {
						return err
					}
					err := cmd.Wait()
					return programs.Explain(err, output.String())
				})
				s.Logf("%s: %d kills in %v", name, kills, time.Since(start).Round(time.Second))
				if err != nil {
					s.Errorf("%s: %v", name, err)
				}
			})
		}
	})
}
