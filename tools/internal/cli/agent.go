package cli

import (
	"errors"
	"fmt"
	"maps"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/transport"
)

func init() {
	behaviours[command.Agent] = func(flags *pflag.FlagSet) behaviour { return newOptions(flags).runAgent }
}

func (o *options) runAgent(c *call) error {
	config, err := o.resolve()
	if err != nil {
		return misuse(err)
	}
	ctx, stop := signal.NotifyContext(c.ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	return o.place(agent.Run(ctx, config))
}

// options are the agent's flags.
type options struct {
	flags  *pflag.FlagSet
	table  []settings.Entry
	fields settings.Fields
	// given has each setting as it was written.
	given agent.Choices
	// source is the config file, and text is what it holds.
	source, text string
}

// settingFlag is the flag of a setting. The config file sets it in the same way.
type settingFlag struct {
	settings.Entry
	given agent.Choices
}

func (s settingFlag) String() string { return s.Value.String() }

func (s settingFlag) Set(text string) error {
	s.given[s.Name] = text
	return s.Value.Set(text)
}

func (s settingFlag) Type() string {
	if s.Kind == settings.Live {
		return "value" // pagemesh tune explains it
	}
	return s.Value.Type()
}

func newOptions(f *pflag.FlagSet) *options {
	o := &options{flags: f, given: agent.Choices{}}
	o.table = settings.WithDefaults(new(settings.Values), &o.fields)
	f.SortFlags = false
	f.StringVar(&o.source, "config", "", "a TOML `file` with any of the agent's flags")
	for _, e := range o.table {
		flag := f.VarPF(settingFlag{e, o.given}, string(e.Name), "", e.Help)
		if e.Value.Type() == "bool" {
			flag.NoOptDefVal = "true"
		}
		if e.Kind == settings.Live {
			summary, _, _ := strings.Cut(e.Help, ". ")
			flag.Usage = "live: " + strings.ToLower(summary[:1]) + summary[1:]
		}
	}
	return o
}

// resolve returns what it has of the config even if it fails.
func (o *options) resolve() (agent.Config, error) {
	file, err := o.readConfig()
	c, tables := o.config(), file.mounts
	if len(o.fields.Mounts) > 0 {
		tables = nil
	}
	for _, text := range o.fields.Mounts {
		if m, bad := parseMount(text); bad == nil {
			tables = append(tables, m)
		} else if err == nil {
			err = fmt.Errorf("--mount %q: %w", text, bad)
		}
	}
	if _, given := o.given["join"]; given && len(c.Join) == 0 {
		c.Doubts = append(c.Doubts, "join names no node, so this one is alone until another joins it; check the list, or its file")
	}
	for _, r := range file.rules {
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

// config returns the settings, without the mounts and the rules.
func (o *options) config() agent.Config {
	f := o.fields
	c := agent.Config{
		Source: o.source, KeyFile: f.KeyFile, RunDir: f.RunDir, Metrics: f.Metrics, LogJSON: f.LogFormat == "json",
		Name: pagemesh.NodeName(f.Name), Zone: pagemesh.Zone(f.Zone), Join: f.Join, Listen: f.Listen, Interface: f.Interface, Bulk: transport.Bulk(f.Bulk),
		CacheDir: f.CacheDir, CacheSize: f.CacheSize, CacheFree: &f.CacheFree,
		NoDiscards: !f.Discards, NoCoordinator: !f.Coordinator, Settle: f.Settle, Choices: maps.Clone(o.given),
	}
	for _, e := range o.table {
		if e.Kind == settings.InConfig {
			c.Doubts = append(c.Doubts, e.Doubt(o.given)...)
			delete(c.Choices, e.Name)
		}
	}
	if len(c.Choices) == 0 {
		c.Choices = nil
	}
	return c
}

// place adds the file and line to an error about a value that the config file has given.
func (o *options) place(err error) error {
	bad, ok := errors.AsType[*agent.ConfigError](err)
	if !ok || bad.Key == "" || o.flags.Changed(bad.Key) || lineOf(o.text, bad.Key, "") == 0 {
		return err
	}
	return misuse(fmt.Errorf("the config %q: line %d: %w", o.source, lineOf(o.text, bad.Key, ""), err))
}
