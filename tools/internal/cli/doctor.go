package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
)

func init() {
	behaviours[command.Doctor] = func(flags *pflag.FlagSet) behaviour {
		o := newOptions(flags)
		for _, name := range append(settingNames(), "bulk", "discards", "coordinator", "settle", "log-format", "metrics", "name") {
			_ = flags.MarkHidden(name) // accepted, so that an agent's command line can be pasted
		}
		flags.String("bundle", "", "also write a support archive, with no key in it, to this new .tar.gz `file`")
		return o.diagnose
	}
}

func (o *options) diagnose(c *call) error {
	if _, err := os.Stat(command.PackagedConfig); err == nil && !slices.ContainsFunc([]string{"config", "key-file", "mount"}, o.flags.Changed) {
		o.source = command.PackagedConfig
	}
	config, unread := o.resolve()
	findings := agent.Diagnose(c.ctx, config, unread)
	for i, f := range findings {
		findings[i].Detail, findings[i].Cure = discreet(f.Detail), discreet(f.Cure)
	}
	err := show(c, findings, printFindings)
	if bundle := flagOf(c.Command, "bundle"); bundle != "" {
		err = errors.Join(err, writeBundle(c.ctx, bundle, config, findings))
	}
	if failed := slices.DeleteFunc(findings, func(f agent.Finding) bool { return !f.Failed() }); len(failed) > 0 {
		err = errors.Join(err, fmt.Errorf("%s failed", count(len(failed), "check")))
	}
	return err
}

func printFindings(t table, findings []agent.Finding) {
	for _, f := range findings {
		t.row(string(f.Verdict), f.Check, f.Detail)
		if f.Cure != "" {
			t.row("", "", "Cure: "+f.Cure)
		}
	}
}
