// Package cli is the pagemesh command: its flags, its config file and its output.
// The reference and the man pages are made from its help.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

const exitFailed, exitUsage = 1, 2

const (
	// nodeTimeout covers a worker's start on a slow machine.
	nodeTimeout = 20 * time.Second
	// clusterTimeout covers the silence of all members of a large cluster.
	clusterTimeout = 3 * time.Minute
)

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

// misuse is an error of the command line that only a command's work finds.
func misuse(err error) error { return &agent.ConfigError{Err: err} }

// Root returns the tree of commands.
func Root() *cobra.Command {
	root := &cobra.Command{
		Use:   "pagemesh",
		Short: "Pool the nodes' page caches in front of an NFS server",
		Long: `pagemesh covers an NFS mount and pools the page caches of a cluster's nodes:
what one node has read, the others get from its memory.

Commands exit with 0 when done, 1 on failure, and 2 for bad usage or config.`,
		Example: `  pagemesh keygen /etc/pagemesh/key    # once; copy the file to every node
  pagemesh agent --key-file /etc/pagemesh/key --mount /home --join 'node[001-004]'
  pagemesh status`,
		SilenceErrors: true, SilenceUsage: true, Args: noSubcommand,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Run:", []*cobra.Command{keygenCommand(), agentCommand(), restartCommand(), mountCommand(), unmountCommand()}},
		{"See:", []*cobra.Command{statusCommand(), topCommand(), whereCommand(), versionCommand()}},
		{"Steer:", []*cobra.Command{warmCommand(), evictCommand(), tuneCommand(), policyCommand(), refreshCommand()}},
		{"Diagnose:", []*cobra.Command{doctorCommand(), pingCommand(), profileCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, cmd := range group.commands {
			cmd.GroupID = group.title
			root.AddCommand(cmd)
		}
	}
	return root
}

// Run carries out a command line.
func Run(args []string, stdout, stderr io.Writer) (exitCode int) {
	root := Root()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)

	err := root.ExecuteContext(context.Background())
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "pagemesh:", printable(discreet(strings.ReplaceAll(err.Error(), "\n", "; "))))
	if _, failed := errors.AsType[failure](err); failed {
		return exitFailed
	}
	return exitUsage
}

func noSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	cmd.SuggestionsMinimumDistance = 2
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %q; did you mean %s?", args[0], spelling.Nearest(args[0], near))
	}
	return fmt.Errorf("unknown command %q; see %s --help", args[0], cmd.CommandPath())
}

// arguments accepts exactly the named ones, or more of the last if its name ends in dots.
func arguments(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s is missing; see %s --help", strings.TrimSuffix(names[len(args)], "..."), cmd.CommandPath())
		case len(args) > len(names) && (len(names) == 0 || !strings.HasSuffix(names[len(names)-1], "...")):
			return fmt.Errorf("unexpected argument %q; see %s --help", args[len(names)], cmd.CommandPath())
		}
		return nil
	}
}

// clientOf gives a command the flag that names its agent.
func clientOf(cmd *cobra.Command) *agent.Client {
	client := new(agent.Client)
	cmd.PersistentFlags().StringVar(&client.RunDir, "run-dir", agent.DefaultRunDir, "the agent's run `directory`")
	return client
}

func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.PersistentFlags().Bool("json", false, "print JSON, for scripts")
}

// fromStatus completes a word with what the agent knows.
func fromStatus(client *agent.Client, words func(*agent.Status) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		s, err := client.Status(ctx)
		if err != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return words(s), cobra.ShellCompDirectiveNoFileComp
	}
}

func memberNames(s *agent.Status) (names []string) {
	for _, m := range s.Members {
		names = append(names, string(m.Name))
	}
	return names
}
