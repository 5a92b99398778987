package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

func tuneCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tune",
		Short: "List, get and set the live settings",
		Long: `Show or change settings while the agent runs. A change takes effect at once, and lasts
until pagemesh restart; put it in the config to keep it. Alone, tune lists them.`,
		Example: "  pagemesh tune\n  pagemesh tune set read-ahead 8MiB --cluster",
		Args:    noSubcommand,
	}
	t := tuner{client: clientOf(cmd), asJSON: jsonFlag(cmd), cluster: cmd.PersistentFlags().Bool("cluster", false, "on every node")}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error { return t.run(cmd, nil, settingNames(), true) })
	complete := func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return settingNames(), cobra.ShellCompDirectiveNoFileComp
	}
	cmd.AddCommand(&cobra.Command{
		Use: "list", Short: "Show every setting, with its default, range and trade-off",
		Example: "  pagemesh tune list --cluster",
		Args:    arguments(), ValidArgsFunction: cobra.NoFileCompletions, RunE: cmd.RunE,
	}, &cobra.Command{
		Use: "get NAME", Short: "Show one setting, with its default, range and trade-off",
		Example: "  pagemesh tune get serve-rate --json | jq -r '.[0].value'",
		Args:    arguments("NAME"), ValidArgsFunction: complete,
		RunE: action(func(cmd *cobra.Command, args []string) error {
			if !slices.Contains(settingNames(), args[0]) {
				return misuse(fmt.Errorf("unknown setting %q; the nearest is %q", args[0], spelling.Nearest(args[0], settingNames())))
			}
			return t.run(cmd, nil, args, true)
		}),
	}, &cobra.Command{
		Use: "set NAME VALUE | NAME=VALUE...", Short: "Change settings: all of them or, if one is bad, none. It needs root",
		Example: "  pagemesh tune set serve-rate 200MB/s\n  pagemesh tune set --cluster log-level=debug stall-timeout=10s",
		Args:    arguments("NAME..."), ValidArgsFunction: complete,
		RunE: action(func(cmd *cobra.Command, args []string) error {
			changes, names, err := parseChanges(args)
			if err != nil {
				return misuse(err)
			}
			for _, doubt := range changes.Doubts() {
				fmt.Fprintln(cmd.ErrOrStderr(), "pagemesh:", printable(doubt))
			}
			return t.run(cmd, changes.Plain(), names, false)
		}),
	})
	return cmd
}

func settingNames() (names []string) {
	for _, s := range agent.Settings() {
		names = append(names, string(s.Name))
	}
	return names
}

func parseChanges(args []string) (changes agent.Choices, names []string, err error) {
	if len(args) > 1 && !strings.Contains(args[0], "=") {
		args = []string{args[0] + "=" + strings.Join(args[1:], " ")} // as in: read-ahead 8 MiB
	}
	changes = agent.Choices{}
	for _, arg := range args {
		name, value, found := strings.Cut(arg, "=")
		if !found {
			return nil, nil, fmt.Errorf("%q has no value; see pagemesh tune set --help", arg)
		}
		changes[agent.SettingName(name)], names = value, append(names, name)
	}
	return changes, names, nil
}

type tuner struct {
	client          *agent.Client
	asJSON, cluster *bool
}

// tuned is a setting. For a cluster, Value is empty unless all nodes agree.
type tuned struct {
	agent.Setting
	// Nodes are those that have each value.
	Nodes map[string][]pagemesh.NodeName `json:"nodes,omitempty"`
}

func (t tuner) run(cmd *cobra.Command, changes agent.Choices, names []string, explained bool) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), clusterTimeout)
	defer cancel()
	var (
		replies = make([]agent.NodeReply, 1)
		err     error
	)
	if *t.cluster {
		replies, err = t.client.TuneCluster(ctx, changes)
	} else {
		replies[0].Settings, err = t.client.Tune(ctx, changes)
	}
	if err != nil {
		return err
	}
	all := t.gather(replies, names)
	if *t.asJSON {
		return errors.Join(printJSON(cmd.OutOrStdout(), all), unanswered(replies))
	}
	out := newTable(cmd.OutOrStdout())
	for i, s := range all {
		if i > 0 && explained {
			out.row()
		}
		out.row(fmt.Sprintf("%s = %s", s.Name, s.values()))
		if explained {
			out.row(fmt.Sprintf("    Default %s. Range: %s.", s.Default, s.Range))
			for sentence := range strings.SplitAfterSeq(s.TradeOff, ". ") {
				out.row("    " + strings.TrimSpace(sentence))
			}
		}
	}
	return errors.Join(out.Flush(), unanswered(replies))
}

func (t tuner) gather(replies []agent.NodeReply, names []string) (all []tuned) {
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
			if *t.cluster {
				all[i].Nodes[s.Value] = append(all[i].Nodes[s.Value], r.Name)
			}
		}
	}
	return all
}

func (s tuned) values() string {
	var parts []string
	for _, value := range slices.Sorted(maps.Keys(s.Nodes)) {
		where := count(len(s.Nodes[value]), "node")
		if nodes := s.Nodes[value]; len(s.Nodes) > 1 && len(nodes) <= 4 {
			where = strings.Trim(fmt.Sprint(nodes), "[]")
		}
		parts = append(parts, value+" on "+where)
	}
	if parts == nil {
		return s.Value
	}
	return strings.Join(parts, "; ")
}
