package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/settings"
)

func profileCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "profile KIND FILE",
		Short: "Record where the worker spends its time and memory",
		Long: `Write a profile of the agent's worker to FILE, which must not exist; - is standard output.
go tool pprof reads it, or go tool trace. It needs root. KIND is one of:

  cpu            where the processors' time goes during --time
  block, mutex   where goroutines wait during --time, added to this worker's earlier recordings
  trace          every event of the scheduler during --time, or until there are 24 MiB
  heap, allocs   a sample of the memory in use, and of all that has been allocated
  goroutine      what each goroutine is doing
  memstats       the allocator's exact counts, in JSON

Only one of the first four records at a time. The worker is slower while it does.`,
		Example: "  pagemesh profile cpu cpu.pprof --time 30s && go tool pprof -top cpu.pprof\n  pagemesh profile memstats - | jq .Mallocs",
		Args:    arguments("KIND", "FILE"),
	}
	client, request := clientOf(cmd), agent.ProfileRequest{Time: 10 * time.Second}
	cmd.Flags().Var(settings.Duration.At(&request.Time), "time", "the `time` to record for, at most 5m")
	cmd.RunE = action(func(cmd *cobra.Command, args []string) (err error) {
		request.Kind = args[0]
		if err := request.Check(); err != nil {
			return misuse(err)
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM) // to remove the file
		defer stop()
		out := cmd.OutOrStdout()
		if path := args[1]; path != "-" {
			// The file comes first, so that a bad path costs no recording.
			file, bad := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
			if bad != nil {
				return fmt.Errorf("cannot write the profile: %w", bad)
			}
			defer func() {
				err = cmp.Or(err, file.Close())
				if err != nil {
					err = errors.Join(err, os.Remove(path))
				}
			}()
			out = file
		}
		ctx, cancel := context.WithTimeout(ctx, request.Time+nodeTimeout)
		defer cancel()
		result, err := client.Profile(ctx, request)
		if err != nil {
			return err
		}
		if result.Full {
			fmt.Fprintln(cmd.ErrOrStderr(), "pagemesh: the trace has reached its greatest size, and ends early")
		}
		_, err = out.Write(result.Data)
		return err
	})
	return cmd
}
