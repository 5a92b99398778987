// Package cli is the pagemesh command: its flags, its config file and its output.
// The reference and the man pages are made from its help.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/spelling"
)

const exitFailed, exitUsage = 1, 2

// failure is an error that is not the fault of the command line or the config.
type failure struct{ error }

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
	for _, e := range command.All {
		addCommand(root, e)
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

// addCommand puts an entry of the table into the tree.
func addCommand(root *cobra.Command, e *command.Entry) {
	words := strings.Fields(e.Name)
	cmd := &cobra.Command{
		Use: strings.TrimSpace(words[len(words)-1] + " " + cmp.Or(e.Usage, e.Args)), Aliases: e.Aliases,
		Short: e.Short, Long: e.Long, Example: e.Example, Args: arguments(e.Args), ValidArgsFunction: completions(e.Args),
	}
	parent, _, _ := root.Find(words[:len(words)-1]) // it comes first in the table
	if parent == root {
		cmd.GroupID = e.Group + ":"
		if !root.ContainsGroup(cmd.GroupID) {
			root.AddGroup(&cobra.Group{ID: cmd.GroupID, Title: cmd.GroupID})
		}
	} else {
		parent.Args, parent.ValidArgsFunction = noSubcommand, nil
	}
	parent.AddCommand(cmd)
	addCommonFlags(cmd, e)
	run := behaviours[e](cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := carryOut(cmd, e, args, run)
		if _, bad := errors.AsType[*agent.ConfigError](err); err == nil || bad {
			return err
		}
		return failure{err}
	}
}

// arguments accepts those that a command.Entry's Args name.
func arguments(spec string) cobra.PositionalArgs {
	names := strings.Fields(spec)
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
			return fmt.Errorf("%s is missing; see %s --help", strings.TrimSuffix(names[len(args)], "..."), cmd.CommandPath())
		case len(args) > len(names) && !strings.Contains(spec, "..."):
			return fmt.Errorf("unexpected argument %q; see %s --help", args[len(names)], cmd.CommandPath())
		}
		return nil
	}
}

// completions completes the arguments that a command.Entry's Args name.
func completions(spec string) cobra.CompletionFunc {
	names := strings.Split(spec, " ")
	return func(cmd *cobra.Command, args []string, _ string) (words []string, _ cobra.ShellCompDirective) {
		switch strings.Trim(names[min(len(args), len(names)-1)], "[.]") {
		case "":
		case "NAME":
			words = settingNames()
		case "MODE":
			words = []string{"strict", "close-to-open", "lease:5m", "immutable"}
		case "NODE":
			for _, m := range quickStatus(cmd).Members {
				words = append(words, string(m.Name))
			}
		case "DIR":
			for _, m := range quickStatus(cmd).Mounts {
				words = append(words, m.At)
			}
		default:
			return nil, cobra.ShellCompDirectiveDefault
		}
		return words, cobra.ShellCompDirectiveNoFileComp
	}
}

// quickStatus is empty unless the agent answers before a person would notice.
func quickStatus(cmd *cobra.Command) *agent.Status {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	s, _ := clientOf(cmd).Status(ctx)
	return cmp.Or(s, new(agent.Status))
}
