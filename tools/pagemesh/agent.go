package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
)

func agentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "agent --key-file FILE --mount ORIGIN[,at=DIR][,export=ID]...",
		Short: "Cover NFS mounts, and share their pages with the other nodes",
		Long: `Run the agent in the foreground, as root. It covers each ORIGIN in place, or shows
it at another directory. On SIGTERM it leaves the cluster, and the origins show again.

Each flag is also a key of the config file, with mounts as [[mount]] tables. Flags win.`,
		Example: `  pagemesh agent --key-file /etc/pagemesh/key --mount /home --join node1,node2
  pagemesh agent --key-file key --mount /mnt/nfs,at=/data,export=data --listen 10.0.0.7
  pagemesh agent --config /etc/pagemesh/pagemesh.toml`,
		Args: arguments(),
	}
	o := newOptions(cmd.Flags())
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		config, err := o.resolve()
		if err != nil {
			return &agent.ConfigError{Err: err}
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		return agent.Run(ctx, config)
	})
	return cmd
}

// options are the agent's flags.
type options struct {
	flags                 *pflag.FlagSet
	config                agent.Config
	mounts                []string
	discards, coordinator bool
}

// lane is a way for large replies to travel. There is only QUIC, which auto picks.
type lane string

func (l *lane) String() string { return string(*l) }
func (*lane) Type() string     { return "lane" }

func (l *lane) Set(text string) error {
	if !slices.Contains([]string{"auto", "quic"}, text) {
		return errors.New("this release has the lanes auto and quic")
	}
	*l = lane(text)
	return nil
}

// level is a log level as a flag.
type level slog.Level

func (l *level) String() string { return strings.ToLower(slog.Level(*l).String()) }
func (*level) Type() string     { return "level" }

func (l *level) Set(text string) error {
	if (*slog.Level)(l).UnmarshalText([]byte(text)) != nil {
		return errors.New("the levels are debug, info, warn and error")
	}
	return nil
}

func newOptions(f *pflag.FlagSet) *options {
	o := &options{flags: f}
	c := &o.config
	f.SortFlags = false
	f.StringVar(&c.KeyFile, "key-file", "", "the `file` of cluster keys, from pagemesh keygen")
	f.StringArrayVar(&o.mounts, "mount", nil, "an NFS mount to cover, as `ORIGIN`[,at=DIR][,export=ID]; repeat it for more")
	f.StringSliceVar(&c.Join, "join", nil, "some other nodes, as `HOST[:PORT],...`; they may be down, or this one")
	f.StringVar(&c.Listen, "listen", "", "`ADDR[:PORT]` for gossip; QUIC uses PORT+1 (default all addresses, port 7475)")
	f.StringVar((*string)(&c.Name), "name", "", "this node's `name` in the cluster (default the host's)")
	f.StringVar(&c.RunDir, "run-dir", agent.DefaultRunDir, "the `directory` for the control sockets")
	f.Var(new(lane("auto")), "bulk", "how large replies travel: auto or quic")
	f.BoolVar(&o.discards, "discards", true, "tell the coordinators of evictions, which spares peers wrong forwards")
	f.BoolVar(&o.coordinator, "coordinator", true, "keep a part of the directory")
	f.DurationVar(&c.Settle, "settle", agent.DefaultSettle, "how long a file must be unchanged before it is shared")
	f.Var((*level)(&c.LogLevel), "log-level", "debug, info, warn or error")
	f.StringVar(&c.Source, "config", "", "a TOML `file` with any of these flags")
	return o
}

func (o *options) resolve() (agent.Config, error) {
	var tables []mountOptions
	if o.config.Source != "" {
		var err error
		if tables, err = applyConfig(o.config.Source, o.flags); err != nil {
			return agent.Config{}, err
		}
	}
	if len(o.mounts) > 0 {
		tables = nil
	}
	for _, text := range o.mounts {
		m, err := parseMount(text)
		if err != nil {
			return agent.Config{}, fmt.Errorf("--mount %q: %w", text, err)
		}
		tables = append(tables, m)
	}

	c := o.config
	c.NoDiscards, c.NoCoordinator = !o.discards, !o.coordinator
	if c.Settle <= 0 {
		return c, fmt.Errorf("--settle is %v; it must be above 0", c.Settle)
	}
	for _, m := range tables {
		if m.Consistency != "" && m.Consistency != "close-to-open" {
			return c, fmt.Errorf("the mount of %q has the consistency %q; this release has only close-to-open", m.Origin, m.Consistency)
		}
		c.Mounts = append(c.Mounts, agent.Mount{Origin: m.Origin, At: m.At, Export: pagemesh.Export(m.Export)})
	}
	return c, nil
}

// mountOptions is a --mount flag, or a [[mount]] table.
type mountOptions struct {
	Origin      string `toml:"origin"`
	At          string `toml:"at"`
	Export      string `toml:"export"`
	Consistency string `toml:"consistency"`
}

func parseMount(text string) (mountOptions, error) {
	parts := strings.Split(text, ",")
	m := mountOptions{Origin: parts[0]}
	fields := map[string]*string{"at": &m.At, "export": &m.Export, "consistency": &m.Consistency}
	for _, part := range parts[1:] {
		key, value, _ := strings.Cut(part, "=")
		switch field := fields[strings.TrimSpace(key)]; {
		case part == "":
		case field == nil:
			return m, fmt.Errorf("unknown option %q; there are at=, export= and consistency=, and a path with a comma needs --config", key)
		case value == "":
			return m, fmt.Errorf("%s= has no value", key)
		case *field != "":
			return m, fmt.Errorf("%s= is given twice", key)
		default:
			*field = value
		}
	}
	return m, nil
}
