package cli

import (
	"errors"
	"fmt"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/transport"
)

func agentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "agent --key-file FILE --mount ORIGIN[,at=DIR][,export=ID][,consistency=MODE]...",
		Short: "Cover NFS mounts, and share their pages with the other nodes",
		Long: `Run the agent in the foreground, as root. It covers each ORIGIN in place, or shows
it at another directory. On SIGTERM it leaves the cluster, and the origins show again.

Each flag is also a key of the config file, with mounts as [[mount]] tables. Flags win.
MODE is strict, close-to-open (the default), lease:DURATION or immutable: see pagemesh policy.
Those marked as live can be changed later, and are explained, by pagemesh tune.`,
		Example: `  pagemesh agent --key-file /etc/pagemesh/key --mount /home --join 'node[001-004]'
  pagemesh agent --key-file key --mount /mnt/nfs,at=/data,export=data --listen 10.0.0.7
  pagemesh agent --config ` + packagedConfig,
		Args: arguments(), ValidArgsFunction: cobra.NoFileCompletions,
	}
	o := newOptions(cmd.Flags())
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		config, err := o.resolve()
		if err != nil {
			return misuse(err)
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		return o.place(agent.Run(ctx, config))
	})
	return cmd
}

// options are the agent's flags.
type options struct {
	flags                 *pflag.FlagSet
	config                agent.Config
	mounts                []string
	discards, coordinator bool
	logFormat, bulk       choice
	cacheSize, cacheFree  byteCount
	// text is that of the config file.
	text string
}

func newOptions(f *pflag.FlagSet) *options {
	o := &options{flags: f, logFormat: choice{words: []string{"text", "json"}}, bulk: choice{words: []string{"auto", "quic", "tls", "tcp"}}, cacheFree: byteCount{bytes: agent.DefaultCacheFree}}
	c := &o.config
	c.Settle = agent.DefaultSettle
	f.SortFlags = false
	f.StringVar(&c.Source, "config", "", "a TOML `file` with any of the agent's flags")
	f.StringVar(&c.KeyFile, "key-file", "", "the `file` of cluster keys, from pagemesh keygen")
	f.StringArrayVar(&o.mounts, "mount", nil, "an NFS mount to cover, as `ORIGIN`[,at=DIR][,export=ID][,consistency=MODE]; repeat it for more")
	f.Var((*hosts)(&c.Join), "join", "some other nodes, as `HOST[:PORT],...`, node[001-004] or @FILE; they may be down, or this one")
	f.StringVar(&c.Listen, "listen", "", "`ADDR[:PORT]` for gossip; QUIC and the TCP lane use PORT+1 (default all addresses, port 7475)")
	f.StringVar((*string)(&c.Name), "name", "", "this node's `name` in the cluster (default the host's)")
	f.StringVar(&c.RunDir, "run-dir", agent.DefaultRunDir, "the `directory` for the control sockets")
	f.StringVar(&c.Metrics, "metrics", "", "serve Prometheus metrics at `[ADDR]:PORT` (default off)")
	f.Var(&o.logFormat, "log-format", "how the log is written to standard error")
	f.Var(&o.bulk, "bulk", "how large replies travel: auto is quic up to 1 Gbit/s, and tls above; tcp is not encrypted")
	f.StringVar(&c.Interface, "interface", "", "the `name` of the interface for all traffic between nodes, such as ib0 (default by route)")
	f.StringVar((*string)(&c.Zone), "zone", "", "the `name` of this node's rack or row, whose nodes ask each other first (default none)")
	f.StringVar(&c.CacheDir, "cache-dir", "", "a `directory` on a local disk that keeps what is read (default none)")
	f.Var(&o.cacheSize, "cache-size", "the most that --cache-dir may hold")
	f.Var(&o.cacheFree, "cache-free", "the space that --cache-dir leaves free on its disk")
	f.BoolVar(&o.discards, "discards", true, "tell the coordinators of evictions, which spares peers wrong forwards")
	f.BoolVar(&o.coordinator, "coordinator", true, "keep a part of the directory")
	f.Var((*duration)(&c.Settle), "settle", "how long a file must be unchanged before it is shared")
	for _, s := range agent.Settings() {
		summary, _, _ := strings.Cut(s.TradeOff, ". ")
		f.Var(setting{s, &c.Choices}, string(s.Name), "live: "+strings.ToLower(summary[:1])+summary[1:])
	}
	return o
}

// resolve returns what it has of the config even if it fails.
func (o *options) resolve() (agent.Config, error) {
	file, err := o.readConfig()
	tables := file.Mounts
	if len(o.mounts) > 0 {
		tables = nil
	}
	for _, text := range o.mounts {
		if m, bad := parseMount(text); bad == nil {
			tables = append(tables, m)
		} else if err == nil {
			err = fmt.Errorf("--mount %q: %w", text, bad)
		}
	}
	c := o.config
	c.NoDiscards, c.NoCoordinator, c.LogJSON = !o.discards, !o.coordinator, o.logFormat.String() == "json"
	c.Bulk, c.CacheSize, c.CacheFree = transport.Bulk(o.bulk.String()), o.cacheSize.bytes, &o.cacheFree.bytes
	c.Doubts = append(o.cacheSize.doubts("cache-size"), o.cacheFree.doubts("cache-free")...)
	if len(c.Join) == 0 && (o.flags.Changed("join") || len(file.Join) > 0) {
		c.Doubts = append(c.Doubts, "join names no node, so this one is alone until another joins it; check the list, or its file")
	}
	for _, r := range file.Rules {
		rule, _ := r.rule() // readConfig has checked it
		c.Rules = append(c.Rules, rule)
	}
	for _, m := range tables {
		c.Mounts = append(c.Mounts, m.mount())
	}
	if err == nil && c.Settle <= 0 {
		err = o.place(&agent.ConfigError{Key: "settle", Err: fmt.Errorf("--settle is %v; it must be above 0", c.Settle)})
	}
	return c, err
}

// place adds the file and line to an error about a value that the config file has given.
func (o *options) place(err error) error {
	bad, ok := errors.AsType[*agent.ConfigError](err)
	if !ok || bad.Key == "" || o.flags.Changed(bad.Key) || lineOf(o.text, bad.Key, "") == 0 {
		return err
	}
	return misuse(fmt.Errorf("the config %q: line %d: %w", o.config.Source, lineOf(o.text, bad.Key, ""), err))
}
