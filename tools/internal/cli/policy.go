package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
)

func policyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "policy",
		Short: "Show or set the consistency mode of a path",
		Long: `A mode says how fresh a reader's view is, and so how often the server is asked:

  strict          what the server has at that instant; it is asked on every read and write
  close-to-open   what NFS promises; it is asked at every open
  lease:5m        any change within that time; it is asked once a lease for the whole cluster
  immutable       the tree as first seen, until pagemesh refresh; writes get EROFS

A mode that is set here applies to the path and all below it, at once. It wins over the
config's rules and the mount's mode, and lasts until the agent stops.`,
		Example: "  pagemesh policy set /sw/python immutable --cluster\n  pagemesh policy show /sw/python/bin",
		Args:    noSubcommand,
		RunE:    func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	p := policies{client: clientOf(cmd), asJSON: jsonFlag(cmd), cluster: cmd.PersistentFlags().Bool("cluster", false, "on every node that mounts the path's export")}
	cmd.AddCommand(&cobra.Command{
		Use: "show PATH", Short: "Say which mode applies to a path, and by which rule",
		Example: "  pagemesh policy show --cluster .",
		Args:    arguments("PATH"),
		RunE:    action(func(cmd *cobra.Command, args []string) error { return p.run(cmd, args[0], false, nil) }),
	}, &cobra.Command{
		Use: "set PATH MODE", Short: "Give a mode to a path and all below it. It needs root",
		Example: "  pagemesh policy set /data/models lease:10m",
		Args:    arguments("PATH", "MODE"),
		ValidArgsFunction: func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 0 {
				return nil, cobra.ShellCompDirectiveDefault
			}
			return []string{"strict", "close-to-open", "lease:5m", "immutable"}, cobra.ShellCompDirectiveNoFileComp
		},
		RunE: action(func(cmd *cobra.Command, args []string) error {
			mode, err := agent.ParseMode(args[1])
			if err != nil {
				return misuse(fmt.Errorf("the mode %.80q: %w", args[1], err))
			}
			if _, err := os.Lstat(args[0]); errors.Is(err, os.ErrNotExist) {
				fmt.Fprintf(cmd.ErrOrStderr(), "pagemesh: %q does not exist yet; globs work only in the config's rules\n", args[0])
			}
			return p.run(cmd, args[0], true, &mode)
		}),
	}, &cobra.Command{
		Use: "unset PATH", Short: "Take back a mode that was set for that very path. It needs root",
		Example: "  pagemesh policy unset /data/models",
		Args:    arguments("PATH"),
		RunE:    action(func(cmd *cobra.Command, args []string) error { return p.run(cmd, args[0], true, nil) }),
	})
	return cmd
}

type policies struct {
	client          *agent.Client
	asJSON, cluster *bool
}

// verdictOf is a verdict and, for a cluster, the nodes on which it applies.
type verdictOf struct {
	agent.Verdict
	Nodes []pagemesh.NodeName `json:"nodes,omitempty"`
}

func (p policies) run(cmd *cobra.Command, path string, set bool, mode *agent.Mode) (err error) {
	ctx, cancel := context.WithTimeout(cmd.Context(), clusterTimeout)
	defer cancel()
	var (
		here    agent.Verdict
		replies []agent.NodeReply
	)
	switch {
	case *p.cluster && set:
		replies, err = p.client.SetClusterPolicy(ctx, path, mode)
	case *p.cluster:
		replies, err = p.client.ClusterPolicy(ctx, path)
	case set:
		here, err = p.client.SetPolicy(ctx, path, mode)
	default:
		here, err = p.client.Policy(ctx, path)
	}
	if err != nil {
		return err
	}
	all := gatherVerdicts(replies)
	switch {
	case *p.asJSON && *p.cluster:
		return errors.Join(printJSON(cmd.OutOrStdout(), all), unanswered(replies))
	case *p.asJSON:
		return printJSON(cmd.OutOrStdout(), here)
	case !*p.cluster:
		all = []verdictOf{{Verdict: here}}
	}
	for _, v := range all {
		fmt.Fprintln(cmd.OutOrStdout(), printable(v.describe(path, len(all) > 1)))
	}
	return unanswered(replies)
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

func (v verdictOf) describe(path string, named bool) string {
	text := fmt.Sprintf("%s is %s, %s", path, v.Mode, v.Reason())
	if v.Priority != 0 {
		text += fmt.Sprintf("; its priority on disk is %s", v.Priority)
	}
	switch {
	case len(v.Nodes) == 0:
		return text
	case named:
		return text + ", on " + nameFew(v.Nodes)
	}
	return text + ", on " + count(len(v.Nodes), "node")
}

// nameFew names a few nodes, and counts many.
func nameFew(nodes []pagemesh.NodeName) string {
	if len(nodes) > 4 {
		return count(len(nodes), "node")
	}
	return strings.Trim(fmt.Sprint(nodes), "[]")
}

func refreshCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refresh PATH",
		Short: "Make all nodes look at a tree anew",
		Long: `Make every node forget the names, attributes and rights that it has cached for PATH and
all below it, under immutable or a lease. When this returns, all see what the server has.
If PATH is a symlink, that holds for the link and for what it leads to now.
The pages of files that have not changed stay cached. It needs root.

It names the nodes that it has missed, and then fails: those that do not answer, and those
that have dropped out in the last 24 hours without leaving. They catch up when they are back.`,
		Example: "  pagemesh refresh /sw/python",
		Args:    arguments("PATH"),
	}
	client, asJSON := clientOf(cmd), jsonFlag(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), clusterTimeout)
		defer cancel()
		replies, err := client.Refresh(ctx, args[0])
		if err != nil {
			return err
		}
		done := struct {
			Nodes  []pagemesh.NodeName `json:"nodes"`
			Missed []pagemesh.NodeName `json:"missed,omitempty"`
		}{Nodes: []pagemesh.NodeName{}}
		for _, r := range replies {
			if r.Error != "" {
				done.Missed = append(done.Missed, r.Name)
			}
		}
		for _, v := range gatherVerdicts(replies) {
			done.Nodes = append(done.Nodes, v.Nodes...)
		}
		if *asJSON {
			return errors.Join(printJSON(cmd.OutOrStdout(), done), unanswered(replies))
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s is refreshed on %s.\n", printable(args[0]), count(len(done.Nodes), "node"))
		if len(done.Missed) > 0 {
			fmt.Fprintf(cmd.OutOrStdout(), "It has missed %s, and is passed on when they are back.\n", printable(strings.Trim(fmt.Sprint(done.Missed), "[]")))
		}
		return unanswered(replies)
	})
	return cmd
}
