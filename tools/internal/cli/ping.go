package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/settings"
)

func pingCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ping NODE",
		Short: "Measure latency and throughput to a member",
		Long: `Time calls from this node's agent to a member's, and then fetch data from it, by the
way that pages take. Only root measures the throughput, because that fills the link.
It names that lane, and tries a blocked one again.`,
		Example: "  pagemesh ping node007\n  pagemesh ping node007 --count 100 --load 5s --json",
		Args:    arguments("NODE"),
	}
	client, asJSON, trial := clientOf(cmd), jsonFlag(cmd), agent.Trial{Load: time.Second}
	cmd.ValidArgsFunction = fromStatus(client, memberNames)
	cmd.Flags().IntVar(&trial.Pings, "count", 10, "how many `pings` to time, at most 100")
	cmd.Flags().Var(settings.Duration.At(&trial.Load), "load", "the `time` to fetch data for, at most 10s; 0 for none")
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		if trial.Node = pagemesh.NodeName(args[0]); os.Geteuid() != 0 && !cmd.Flags().Changed("load") {
			trial.Load = 0
		}
		if err := trial.Check(); err != nil {
			return misuse(err)
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), clusterTimeout)
		defer cancel()
		echo, err := client.Ping(ctx, trial)
		if err != nil {
			return err
		}
		if lost := echo.Sent - len(echo.Seconds); lost > 0 {
			err = fmt.Errorf("%d of %d pings were not answered; see pagemesh doctor", lost, echo.Sent)
		}
		if *asJSON {
			return errors.Join(printJSON(cmd.OutOrStdout(), echo), err)
		}
		t := newTable(cmd.OutOrStdout())
		if times := slices.Sorted(slices.Values(echo.Seconds)); len(times) > 0 {
			t.row("Latency", fmt.Sprintf("%s (median of %d; %s to %s)", seconds(times[len(times)/2]), len(times), seconds(times[0]), seconds(times[len(times)-1])))
		}
		if echo.Lane != "" { // an older agent names none
			t.row("Lane", echo.Lane)
		}
		if echo.LaneNote != "" {
			t.row("", "Because "+echo.LaneNote)
		}
		if echo.LaneCure != "" {
			t.row("", "Cure: "+echo.LaneCure)
		}
		if trial.Load > 0 {
			t.row("Throughput", fmt.Sprintf("%s (%.0f Mbit/s) from %s", rate(echo.BytesPerSecond), echo.BytesPerSecond*8/1e6, echo.Node))
		}
		return errors.Join(t.Flush(), err)
	})
	return cmd
}
