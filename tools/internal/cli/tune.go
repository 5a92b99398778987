package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

func init() {
	on(command.Tune, listSettings)
	on(command.TuneList, listSettings)
	on(command.TuneGet, getSetting)
	on(command.TuneSet, changeSettings)
}

func listSettings(c *call) error { return tune(c, nil, settingNames()) }

func getSetting(c *call) error {
	if name := c.args[0]; !slices.Contains(settingNames(), name) {
		return misuse(fmt.Errorf("unknown setting %q; the nearest is %q", name, spelling.Nearest(name, settingNames())))
	}
	return tune(c, nil, c.args)
}

func changeSettings(c *call) error {
	args := c.args
	if len(args) > 1 && !strings.Contains(args[0], "=") {
		args = []string{args[0] + "=" + strings.Join(args[1:], " ")} // as in: read-ahead 8 MiB
	}
	changes, names := agent.Choices{}, []string{}
	for _, arg := range args {
		name, value, found := strings.Cut(arg, "=")
		if !found {
			return misuse(fmt.Errorf("%q has no value; see pagemesh tune set --help", arg))
		}
		changes[agent.SettingName(name)], names = value, append(names, name)
	}
	for _, doubt := range changes.Doubts() {
		c.warn(doubt)
	}
	return tune(c, changes.Plain(), names)
}

func settingNames() (names []string) {
	for _, s := range agent.Settings() {
		names = append(names, string(s.Name))
	}
	return names
}

// tuned is a setting. For a cluster, Value is empty unless all nodes agree.
type tuned struct {
	agent.Setting
	// Nodes are those that have each value.
	Nodes map[string][]pagemesh.NodeName `json:"nodes,omitempty"`
}

// tune makes the changes, if any, and shows the named settings.
func tune(c *call, changes agent.Choices, names []string) (err error) {
	if c.cluster {
		c.replies, err = c.client.TuneCluster(c.ctx, changes)
	} else {
		c.replies = make([]agent.NodeReply, 1)
		c.replies[0].Settings, err = c.client.Tune(c.ctx, changes)
	}
	if err != nil {
		return err
	}
	return show(c, gatherSettings(c.replies, names), func(t table, all []tuned) {
		for i, s := range all {
			if i > 0 && changes == nil {
				t.row()
			}
			t.rowf("%s = %s", s.Name, s.values())
			if changes == nil {
				t.rowf("    Default %s. Range: %s.", s.Default, s.Range)
				for sentence := range strings.SplitAfterSeq(s.TradeOff, ". ") {
					t.row("    " + strings.TrimSpace(sentence))
				}
			}
		}
	})
}

func gatherSettings(replies []agent.NodeReply, names []string) (all []tuned) {
	for _, r := range replies {
		for _, s := range r.Settings {
			if !slices.Contains(names, string(s.Name)) {
				continue
			}
			i := slices.IndexFunc(all, func(other tuned) bool { return other.Name == s.Name })
			if i < 0 {
				i, all = len(all), append(all, tuned{s, map[string][]pagemesh.NodeName{}})
			}
			if all[i].Value != s.Value {
				all[i].Value = ""
			}
			if r.Name != "" {
				all[i].Nodes[s.Value] = append(all[i].Nodes[s.Value], r.Name)
			}
		}
	}
	return all
}

func (s tuned) values() string {
	var parts []string
	for _, value := range slices.Sorted(maps.Keys(s.Nodes)) {
		parts = append(parts, value+" on "+nameIf(len(s.Nodes) > 1, s.Nodes[value]))
	}
	if parts == nil {
		return s.Value
	}
	return strings.Join(parts, "; ")
}
