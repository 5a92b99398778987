package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/agent"
)

// packagedConfig is where the packages put the config.
const packagedConfig = "/etc/pagemesh/pagemesh.toml"

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this node and its cluster, and say how to cure what is wrong",
		Long: `Check the kernel, BTF, FUSE, rights, socket buffers, updatedb, key, ports, MTU and
origins. That needs no agent. If one runs, also check that every member answers, that
the TCP lanes are open, that the clocks agree, and that all call their exports the same.
It fails if a check does.

It takes the agent's flags. Without --config, --key-file or --mount, it reads
` + packagedConfig + ` if that exists.`,
		Example: `  sudo pagemesh doctor
  sudo pagemesh doctor --key-file key --mount /home --join node1
  sudo pagemesh doctor --bundle support.tar.gz`,
		Args: arguments(), ValidArgsFunction: cobra.NoFileCompletions,
	}
	o, asJSON := newOptions(cmd.Flags()), jsonFlag(cmd)
	for _, name := range append(settingNames(), "bulk", "discards", "coordinator", "settle", "log-format", "metrics", "name") {
		_ = cmd.Flags().MarkHidden(name) // accepted, so that an agent's command line can be pasted
	}
	bundle := cmd.Flags().String("bundle", "", "also write a support archive, with no key in it, to this new .tar.gz `file`")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		if _, err := os.Stat(packagedConfig); err == nil && !slices.ContainsFunc([]string{"config", "key-file", "mount"}, cmd.Flags().Changed) {
			o.source = packagedConfig
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), clusterTimeout)
		defer cancel()
		config, unread := o.resolve()
		findings := agent.Diagnose(ctx, config, unread)
		for i, f := range findings {
			findings[i].Detail, findings[i].Cure = discreet(f.Detail), discreet(f.Cure)
		}
		err := printFindings(cmd, findings, *asJSON)
		if *bundle != "" {
			err = errors.Join(err, writeBundle(ctx, *bundle, config, findings))
		}
		if failed := slices.DeleteFunc(findings, func(f agent.Finding) bool { return !f.Failed() }); len(failed) > 0 {
			err = errors.Join(err, fmt.Errorf("%s failed", count(len(failed), "check")))
		}
		return err
	})
	return cmd
}

func printFindings(cmd *cobra.Command, findings []agent.Finding, asJSON bool) error {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), findings)
	}
	t := newTable(cmd.OutOrStdout())
	for _, f := range findings {
		if t.row(string(f.Verdict), f.Check, f.Detail); f.Cure != "" {
			t.row("", "", "Cure: "+f.Cure)
		}
	}
	return t.Flush()
}
