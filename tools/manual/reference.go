package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/tools/internal/cli"
)

type page struct{ strings.Builder }

func (p *page) paragraph(text string) { p.WriteString("\n" + text + "\n") }

func (p *page) heading(columns ...string) {
	p.WriteString("\n")
	p.row(columns...)
	p.WriteString(strings.Repeat("|---", len(columns)) + "|\n")
}

func (p *page) row(cells ...string) {
	for _, cell := range cells {
		p.WriteString("| " + strings.ReplaceAll(cell, "|", `\|`) + " ")
	}
	p.WriteString("|\n")
}

func code(text string) string {
	if text == "" {
		return ""
	}
	return "`" + text + "`"
}

func reference() string {
	var p page
	p.WriteString("# Reference\n")
	p.paragraph("`make generate` writes this page from the code. [Configuration](configuration.md) has the formats and the limits.")
	p.paragraph("## Commands")
	root := cli.Root()
	p.paragraph(root.Long)
	for _, group := range root.Groups() {
		for _, cmd := range root.Commands() {
			if cmd.GroupID == group.ID {
				p.command(cmd)
			}
		}
	}
	p.paragraph("## Settings")
	p.paragraph("Each is a flag of the agent and a key of its config, and `pagemesh tune` changes it while the agent runs.")
	p.heading("Setting", "Default", "Range", "Trade-off")
	for _, s := range agent.Settings() {
		p.row(code(string(s.Name)), s.Default, s.Range, s.TradeOff)
	}
	p.paragraph("## Metrics")
	p.paragraph("The agent serves these at `/metrics` if `--metrics` gives an address, with the usual `go_` and `process_` ones of its worker.")
	p.heading("Metric", "Type", "Labels", "Meaning")
	for _, m := range agent.Metrics() {
		p.row(code(m.Name), string(m.Kind), strings.Join(m.Labels, ", "), m.Help)
	}
	return p.String()
}

func (p *page) command(cmd *cobra.Command) {
	p.paragraph("### " + code(cmd.Parent().CommandPath()+" "+cmd.Use))
	if cmd.Long == "" {
		cmd.Long = cmd.Short + "."
	}
	p.paragraph(cmd.Long)
	p.paragraph("```sh\n" + strings.ReplaceAll("\n"+cmd.Example, "\n  ", "\n")[1:] + "\n```")
	if cmd.HasAvailableLocalFlags() {
		p.heading("Flag", "Default", "Meaning")
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden || strings.HasPrefix(f.Usage, "live:") { // those are among the settings
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		standard := f.DefValue
		if standard == "[]" || standard == "false" || standard == "0" {
			standard = ""
		}
		p.row(code(strings.TrimSpace("--"+f.Name+" "+value)), code(standard), usage)
	})
	for _, sub := range cmd.Commands() {
		p.command(sub)
	}
}
