package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
)

func init() {
	on(command.Policy, func(c *call) error { return c.Help() })
	on(command.PolicyShow, showPolicy)
	on(command.PolicySet, setPolicy)
	on(command.PolicyUnset, func(c *call) error { return changePolicy(c, nil) })
	on(command.Refresh, refresh)
}

func showPolicy(c *call) (err error) {
	var here agent.Verdict
	if c.cluster {
		c.replies, err = c.client.ClusterPolicy(c.ctx, c.args[0])
	} else {
		here, err = c.client.Policy(c.ctx, c.args[0])
	}
	return showVerdicts(c, here, err)
}

func setPolicy(c *call) error {
	mode, err := agent.ParseMode(c.args[1])
	if err != nil {
		return misuse(fmt.Errorf("the mode %.80q: %w", c.args[1], err))
	}
	if _, err := os.Lstat(c.args[0]); errors.Is(err, os.ErrNotExist) {
		c.warn(fmt.Sprintf("%q does not exist yet; globs work only in the config's rules", c.args[0]))
	}
	return changePolicy(c, &mode)
}

func changePolicy(c *call, mode *agent.Mode) (err error) {
	var here agent.Verdict
	if c.cluster {
		c.replies, err = c.client.SetClusterPolicy(c.ctx, c.args[0], mode)
	} else {
		here, err = c.client.SetPolicy(c.ctx, c.args[0], mode)
	}
	return showVerdicts(c, here, err)
}

// verdictOf is a verdict and, for a cluster, the nodes on which it applies.
type verdictOf struct {
	agent.Verdict
	Nodes []pagemesh.NodeName `json:"nodes,omitempty"`
}

// showVerdicts prints this node's or the cluster's, unless the request has failed.
func showVerdicts(c *call, here agent.Verdict, failed error) error {
	switch {
	case failed != nil:
		return failed
	case !c.cluster:
		return show(c, here, func(t table, v agent.Verdict) { t.row(describe(c.args[0], v)) })
	}
	return show(c, gatherVerdicts(c.replies), func(t table, all []verdictOf) {
		for _, v := range all {
			t.row(describe(c.args[0], v.Verdict) + ", on " + nameIf(len(all) > 1, v.Nodes))
		}
	})
}

func gatherVerdicts(replies []agent.NodeReply) []verdictOf {
	all := []verdictOf{}
	for _, r := range replies {
		if r.Policy == nil || r.Policy.Absent {
			continue
		}
		i := slices.IndexFunc(all, func(v verdictOf) bool { return v.Verdict == r.Policy.Verdict })
		if i < 0 {
			i, all = len(all), append(all, verdictOf{Verdict: r.Policy.Verdict})
		}
		all[i].Nodes = append(all[i].Nodes, r.Name)
	}
	return all
}

func describe(path string, v agent.Verdict) string {
	text := fmt.Sprintf("%s is %s, %s", path, v.Mode, v.Reason())
	if v.Priority != 0 {
		text += fmt.Sprintf("; its priority on disk is %s", v.Priority)
	}
	return text
}

type refreshed struct {
	Nodes  []pagemesh.NodeName `json:"nodes"`
	Missed []pagemesh.NodeName `json:"missed,omitempty"`
}

func refresh(c *call) (err error) {
	if c.replies, err = c.client.Refresh(c.ctx, c.args[0]); err != nil {
		return err
	}
	done := refreshed{Nodes: []pagemesh.NodeName{}}
	for _, r := range c.replies {
		if r.Error != "" {
			done.Missed = append(done.Missed, r.Name)
		}
	}
	for _, v := range gatherVerdicts(c.replies) {
		done.Nodes = append(done.Nodes, v.Nodes...)
	}
	return show(c, done, func(t table, done refreshed) {
		t.rowf("%s is refreshed on %s.", c.args[0], count(len(done.Nodes), "node"))
		if len(done.Missed) > 0 {
			t.rowf("It has missed %s, and is passed on when they are back.", nameAll(done.Missed))
		}
	})
}
