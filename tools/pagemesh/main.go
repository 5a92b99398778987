// Pagemesh pools the page caches of a cluster's nodes in front of an NFS server.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/agent"
)

const exitFailed, exitUsage = 1, 2

func main() {
	agent.RunChild()
	os.Exit(run(os.Args[1:], os.Stdout, os.Stderr))
}

// failure is an error that is not the fault of the command line or the config.
type failure struct{ error }

// action marks the errors of a command's work as failures, but for those of the config.
func action(do func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := do(cmd, args)
		if _, bad := errors.AsType[*agent.ConfigError](err); err == nil || bad {
			return err
		}
		return failure{err}
	}
}

func run(args []string, stdout, stderr io.Writer) (exitCode int) {
	root := &cobra.Command{
		Use:   "pagemesh",
		Short: "Pool the nodes' page caches in front of an NFS server",
		Long: `pagemesh covers an NFS mount and pools the page caches of a cluster's nodes:
what one node has read, the others get from its memory.`,
		Example: `  pagemesh keygen /etc/pagemesh/key    # once; copy the file to every node
  pagemesh agent --key-file /etc/pagemesh/key --mount /home --join node1,node2
  pagemesh status`,
		SilenceErrors: true, SilenceUsage: true, SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %s?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q; see pagemesh --help", args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(keygenCommand(), agentCommand(), statusCommand(), restartCommand())
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)

	err := root.ExecuteContext(context.Background())
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "pagemesh:", printable(strings.ReplaceAll(err.Error(), "\n", "; ")))
	if _, failed := errors.AsType[failure](err); failed {
		return exitFailed
	}
	return exitUsage
}

// printable escapes what a terminal would act on, and not show.
func printable(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}

// arguments accepts exactly the named ones.
func arguments(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s is missing; see %s --help", names[len(args)], cmd.CommandPath())
		case len(args) > len(names):
			return fmt.Errorf("unexpected argument %q; see %s --help", args[len(names)], cmd.CommandPath())
		}
		return nil
	}
}

func runDirFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("run-dir", agent.DefaultRunDir, "the agent's run `directory`")
}

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen FILE",
		Short: "Make a cluster key",
		Long: `Write a new cluster key to FILE, which must not exist. Copy it to every node, and
keep it root's alone: whoever holds it can read all that the nodes have cached.`,
		Example: "  pagemesh keygen /etc/pagemesh/key",
		Args:    arguments("FILE"),
		RunE:    action(func(_ *cobra.Command, args []string) error { return agent.GenerateKey(args[0]) }),
	}
}

func restartCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restart",
		Short: "Hand over to the binary and config that are on disk",
		Long: `Replace the agent's worker with one of the binary, config and key file that are on
disk now. Running programs notice nothing. If any of them is bad, the old worker
goes on. SIGHUP to the agent does the same.`,
		Example: "  install bin/pagemesh /usr/local/bin/ && pagemesh restart",
		Args:    arguments(),
	}
	runDir := runDirFlag(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error { return agent.Restart(cmd.Context(), *runDir) })
	return cmd
}
