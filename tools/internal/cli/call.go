package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/settings"
)

// call is one run of a command.
type call struct {
	*cobra.Command
	ctx    context.Context
	args   []string
	client agent.Client
	// These are the flags of those names, if the command has them.
	json, cluster bool
	nodes         []pagemesh.NodeName
	// replies are those of the nodes that have been asked. If one has failed, the command names it and fails.
	replies []agent.NodeReply
}

type behaviour func(*call) error

// behaviours has, for each entry, a function that declares the command's own flags and returns its behaviour.
var behaviours = map[*command.Entry]func(*pflag.FlagSet) behaviour{}

// on gives its behaviour to a command that has no flags of its own.
func on(e *command.Entry, run behaviour) {
	behaviours[e] = func(*pflag.FlagSet) behaviour { return run }
}

// onTyped gives a command its behaviour, which gets the input that the flags have filled.
func onTyped[In, Out any](t command.Typed[In, Out], run func(*call, In) error) {
	behaviours[t.Entry] = func(flags *pflag.FlagSet) behaviour {
		var in In
		if t.Flags != nil {
			t.Flags(flags, &in)
		}
		return func(c *call) error { return run(c, in) }
	}
}

func addCommonFlags(cmd *cobra.Command, e *command.Entry) {
	flags := cmd.PersistentFlags()
	if e.RunDir {
		flags.String("run-dir", agent.DefaultRunDir, "the agent's run `directory`")
	}
	if e.JSON {
		flags.Bool("json", false, "print JSON, for scripts")
	}
	if e.Cluster != "" {
		flags.Bool("cluster", false, e.Cluster)
	}
	if e.Nodes != "" {
		flags.Var(settings.Hosts.At(new([]string)), "nodes", e.Nodes)
		_ = cmd.RegisterFlagCompletionFunc("nodes", completions("NODE")) // fails only for an unknown flag
	}
}

// flagOf returns the value of a command's flag or its parent's, or "" if there is none.
func flagOf(cmd *cobra.Command, name string) string {
	if flag := cmd.Flag(name); flag != nil {
		return flag.Value.String()
	}
	return ""
}

func clientOf(cmd *cobra.Command) agent.Client { return agent.Client{RunDir: flagOf(cmd, "run-dir")} }

func carryOut(cmd *cobra.Command, e *command.Entry, args []string, run behaviour) error {
	c := &call{Command: cmd, ctx: cmd.Context(), args: args, client: clientOf(cmd), json: flagOf(cmd, "json") == "true", cluster: flagOf(cmd, "cluster") == "true"}
	for name := range strings.FieldsFuncSeq(flagOf(cmd, "nodes"), func(r rune) bool { return r == ',' }) {
		c.nodes = append(c.nodes, pagemesh.NodeName(name))
	}
	if cmd.Flags().Changed("nodes") && c.nodes == nil {
		return misuse(errors.New("--nodes names no node"))
	}
	if e.Timeout > 0 {
		ctx, cancel := context.WithTimeout(c.ctx, e.Timeout)
		defer cancel()
		c.ctx = ctx
	}
	err := run(c)
	return errors.Join(err, unanswered(c.replies))
}

// answer is one node's result. Node is empty unless --cluster or --nodes is given.
type answer[Out any] struct {
	Node   pagemesh.NodeName `json:"node,omitempty"`
	Result Out               `json:"result"`
}

// ask has the worker carry out a command, on the nodes that the flags name or else here. It returns the results of those that succeeded.
func ask[In, Out any](c *call, t command.Typed[In, Out], in In) ([]answer[Out], error) {
	input, err := json.Marshal(in)
	if err == nil {
		c.replies, err = c.client.Send(c.ctx, command.Request{Name: t.Name, Input: input, Cluster: c.cluster, Nodes: c.nodes})
	}
	answers := []answer[Out]{}
	for _, r := range c.replies {
		if r.Error != "" {
			continue
		}
		a := answer[Out]{Node: r.Name}
		if err := json.Unmarshal(r.Result, &a.Result); err != nil {
			return nil, fmt.Errorf("cannot read an agent's reply: %w", err)
		}
		answers = append(answers, a)
	}
	return answers, err
}

// show prints a value as JSON if --json is given, and else the rows that a function writes.
func show[T any](c *call, value T, rows func(table, T)) error {
	if c.json {
		return printJSON(c.OutOrStdout(), value)
	}
	t := newTable(c.OutOrStdout())
	rows(t, value)
	return t.Flush()
}

// warn prints a line on standard error.
func (c *call) warn(text string) { fmt.Fprintln(c.ErrOrStderr(), "pagemesh:", printable(text)) }
