package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the mounts, the members, and where bytes have come from",
		Long: `Show the state of this node's agent. Its counters start with the worker.
With --cluster it asks every member, and fails if one does not answer.`,
		Example: "  pagemesh status\n  pagemesh status --cluster\n  pagemesh status --json | jq .bytes",
		Args:    arguments(), ValidArgsFunction: cobra.NoFileCompletions,
	}
	client, asJSON := clientOf(cmd), jsonFlag(cmd)
	cluster := cmd.Flags().Bool("cluster", false, "show every node, and the sum")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		if *cluster {
			return showCluster(cmd, *client, *asJSON)
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), nodeTimeout)
		defer cancel()
		switch s, err := client.Status(ctx); {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), s)
		default:
			return printStatus(cmd.OutOrStdout(), s)
		}
	})
	return cmd
}

func printStatus(out io.Writer, s *agent.Status) error {
	t := newTable(out)
	t.row("Node", fmt.Sprintf("%s (version %s, worker %d, supervisor %d)", s.Name, s.Version, s.PID, s.SupervisorPID))
	probes := s.Probes
	if s.Discards.Lost > 0 {
		probes += fmt.Sprintf("; %s lost, and repaired", count(s.Discards.Lost, "update"))
	}
	t.row("Probes", probes)
	printFigures(t, s.Figures)
	t.row()
	t.row("MOUNT", "ORIGIN", "EXPORT")
	for _, m := range s.Mounts {
		t.row(m.At, m.Origin, string(m.Export))
	}
	t.row()
	t.row("MEMBER", "ADDRESS", "STATE")
	for _, m := range s.Members {
		state := string(m.State)
		if m.Name == s.Name {
			state += ", this node"
		}
		if m.Avoided != "" {
			state += ", avoided as " + m.Avoided
		}
		t.row(string(m.Name), m.Address.String(), state)
	}
	return t.Flush()
}

func printFigures(t table, f agent.Figures) {
	t.row("Cached", fmt.Sprintf("%s; %s, %d open", size(f.ResidentBytes), count(f.Inodes, "inode"), f.OpenFiles))
	t.row("Fetched", fmt.Sprintf("%s from peers, %s from the server (%s spared)", size(f.Bytes.Peer), size(f.Bytes.Origin), percent(f.Spared, 1)))
	t.row("Served", size(f.Bytes.Served)+" to peers")
	t.row("Forwards", fmt.Sprintf("%d: %d wrong, %d timed out, %d refused as busy, %d corrupt",
		f.Forwards.Total, f.Forwards.Wrong, f.Forwards.Timeouts, f.Forwards.Busy, f.Forwards.Corrupt))
	t.row("Discards", fmt.Sprintf("%d blocks in %d batches", f.Discards.Blocks, f.Discards.Batches))
	if f.CallsInDoubt > 0 {
		t.row("In doubt", count(f.CallsInDoubt, "call")+" failed with EIO when a worker died")
	}
}

// clusterStatus has the sum under the same names as one node's status.
type clusterStatus struct {
	agent.Figures
	Nodes []nodeStatus `json:"nodes"`
}

type nodeStatus struct {
	Name  pagemesh.NodeName `json:"name"`
	Error string            `json:"error,omitempty"`
	*agent.Status
}

func sumUp(replies []agent.NodeReply) (c clusterStatus) {
	for _, r := range replies {
		if c.Nodes = append(c.Nodes, nodeStatus{r.Name, r.Error, r.Status}); r.Status != nil {
			c.Add(r.Status.Figures)
		}
	}
	return c
}

func showCluster(cmd *cobra.Command, client agent.Client, asJSON bool) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), clusterTimeout)
	defer cancel()
	replies, err := client.ClusterStatus(ctx)
	if err != nil {
		return err
	}
	c := sumUp(replies)
	if asJSON {
		return errors.Join(printJSON(cmd.OutOrStdout(), c), unanswered(replies))
	}
	t := newTable(cmd.OutOrStdout())
	t.row("Cluster", count(len(c.Nodes), "node"))
	printFigures(t, c.Figures)
	t.row()
	t.row("NODE", "CACHED", "FROM PEERS", "FROM SERVER", "SPARED", "SERVED", "WRONG", "VERSION", "PROBES")
	for _, n := range c.Nodes {
		if n.Status == nil {
			t.row(string(n.Name), "-", "-", "-", "-", "-", "-", "-", n.Error)
			continue
		}
		t.row(string(n.Name), size(n.ResidentBytes), size(n.Bytes.Peer), size(n.Bytes.Origin), percent(n.Spared, 1),
			size(n.Bytes.Served), fmt.Sprint(n.Forwards.Wrong), n.Version, n.Probes)
	}
	return errors.Join(t.Flush(), unanswered(replies))
}
