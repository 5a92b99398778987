package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/agent"
)

// statusTimeout covers a worker's start on a slow machine.
const statusTimeout = 20 * time.Second

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show the mounts, the members, and where bytes have come from",
		Long:    "Show the state of this node's agent. Its counters start with the worker.",
		Example: "  pagemesh status\n  pagemesh status --json | jq .bytes",
		Args:    arguments(),
	}
	runDir, asJSON := runDirFlag(cmd), cmd.Flags().Bool("json", false, "print JSON, for scripts")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), statusTimeout)
		defer cancel()
		s, err := agent.ReadStatus(ctx, *runDir)
		if err != nil {
			return err
		}
		if !*asJSON {
			return printStatus(cmd.OutOrStdout(), s)
		}
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(s)
	})
	return cmd
}

func printStatus(out io.Writer, s *agent.Status) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		for i := range cells {
			cells[i] = printable(cells[i])
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	read := fmt.Sprintf("%s from peers, %s from the server", humanize.Bytes(s.Bytes.Peer), humanize.Bytes(s.Bytes.Origin))
	if total := s.Bytes.Peer + s.Bytes.Origin; total > 0 {
		read += fmt.Sprintf(" (%d%% spared)", 100*s.Bytes.Peer/total)
	}
	f := s.Forwards
	row("Node", fmt.Sprintf("%s (worker %d, supervisor %d)", s.Name, s.PID, s.SupervisorPID))
	row("Probes", s.Probes)
	row("Cached", fmt.Sprintf("%s; %d inodes, %d open", humanize.Bytes(s.ResidentBytes), s.Inodes, s.OpenFiles))
	row("Fetched", read)
	row("Served", humanize.Bytes(s.Bytes.Served)+" to peers")
	row("Forwards", fmt.Sprintf("%d: %d wrong, %d timed out, %d refused as busy, %d corrupt", f.Total, f.Wrong, f.Timeouts, f.Busy, f.Corrupt))
	row("Discards", fmt.Sprintf("%d blocks in %d batches", s.Discards.Blocks, s.Discards.Batches))
	if s.CallsInDoubt > 0 {
		row("In doubt", fmt.Sprintf("%d calls failed with EIO when a worker died", s.CallsInDoubt))
	}
	row()
	row("MOUNT", "ORIGIN", "EXPORT")
	for _, m := range s.Mounts {
		row(m.At, m.Origin, string(m.Export))
	}
	row()
	row("MEMBER", "ADDRESS", "STATE")
	for _, m := range s.Members {
		state := string(m.State)
		if m.Name == s.Name {
			state += ", this node"
		}
		if m.Avoided != "" {
			state += ", avoided as " + m.Avoided
		}
		row(string(m.Name), m.Address.String(), state)
	}
	return w.Flush()
}
