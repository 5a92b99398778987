package tests

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"path/filepath"

	"github.com/pagemesh/pagemesh/tests/internal/workload"
)

var seed = flag.Uint64("seed", 1, "the seed of the workloads and the faults")

// A load is the mixed workload, running on every node.
type load struct {
	cluster
	fixed  []file
	ledger string
	shares []share
}

// A share is one node's part of a load. Closing its input ends it.
type share struct {
	job
	name  string
	input io.Closer
}

func (c cluster) startLoad(r route) load {
	c.t.Helper()
	id := lastSeed.Add(1)
	l := load{cluster: c, ledger: filepath.Join(c.Dir, "ledger"), fixed: append(c.putMany(2, 20*mb), c.putMany(4, 100_001)...)}
	must(c.t, workload.Prepare(c.Server.Dir, l.ledger))
	for i, n := range c.Nodes {
		mixed := workload.Mixed{
			Name: fmt.Sprintf("%s-%d", n.Name, id), Seed: *seed<<8 + uint64(i), Dir: r(n, ""),
			Fixed: r.to(n, l.fixed...), Ledger: l.ledger,
		}
		cmd := mixed.Command()
		input, err := cmd.StdinPipe()
		must(c.t, err)
		s := share{c.start(n, cmd), mixed.Name, input}
		l.shares = append(l.shares, s)
		eventually(c.t, func() error {
			return atLeast("logs that the job has opened", countMatches(c.t, c.Path(workload.LogName(s.name))), 1)
		})
	}
	return l
}

// stop ends the load, and fails the test for any wrong byte, lost write, hang or failed call.
// It returns the sum of the reports.
func (l load) stop() (sum workload.Report) {
	l.t.Helper()
	for _, s := range l.shares {
		s.input.Close()
	}
	for _, s := range l.shares {
		var report workload.Report
		must(l.t, json.Unmarshal([]byte(s.succeed(l.t)), &report))
		for _, failure := range report.Failures {
			l.t.Errorf("%s: %s", s.name, failure)
		}
		if err := report.CheckLog(l.Path(workload.LogName(s.name))); err != nil {
			l.t.Error(err)
		}
		sum.Steps += report.Steps
		sum.BytesChecked += report.BytesChecked
		sum.InDoubt += report.InDoubt
		sum.Longest = max(sum.Longest, report.Longest)
		sum.Appended = append(sum.Appended, report.Appended...)
	}
	rewrites, err := workload.CheckRewritten(l.Server.Dir, l.ledger)
	must(l.t, err)
	l.t.Logf("%d steps, %d MB checked, %d appends, %d rewrites; %d calls in doubt; the longest step took %v",
		sum.Steps, sum.BytesChecked/mb, len(sum.Appended), rewrites, sum.InDoubt, sum.Longest)
	return sum
}
