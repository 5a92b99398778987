package lab

import (
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/tests/bench"
)

const defaultResults = "bin/bench"

func benchCommand(run func(job func() error) error) *cobra.Command {
	var o bench.Options
	cmd := &cobra.Command{
		Use:     "bench",
		Short:   "Measure pagemesh against plain NFS",
		Long:    "Measure pagemesh against plain NFS. The rows are:\n\n  " + strings.Join(bench.Names(), "\n  "),
		Example: "  lab bench --rows crowd,lane-tcp --scale 0.2 --runs 1 --no-plain",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) (err error) {
			if err := o.Check(); err != nil {
				return err
			}
			if o.Binary, err = findBinary(o.Binary); err != nil {
				return err
			}
			return run(func() error { return bench.Run(o, os.Stdout, os.Stderr) })
		},
	}
	cmd.Flags().StringSliceVar(&o.Rows, "rows", nil, "the rows to run (default all)")
	cmd.Flags().IntVar(&o.Runs, "runs", 3, "how often each is measured")
	cmd.Flags().Float64Var(&o.Scale, "scale", 1, "multiplies the sizes of the work, for quick trials")
	cmd.Flags().BoolVar(&o.NoPlain, "no-plain", false, "skip plain NFS, the floor and the other baselines, and so the ratios")
	cmd.Flags().StringVar(&o.Binary, "pagemesh", "bin/pagemesh", "the binary to run")
	cmd.Flags().StringArrayVar(&o.AgentFlags, "agent-flag", nil, "a flag for every agent, such as --discards=false (may be repeated)")
	cmd.Flags().StringVar(&o.Out, "out", defaultResults, "the directory for each row's result, as JSON")
	return cmd
}

func reportCommand() *cobra.Command {
	var from, plots string
	cmd := &cobra.Command{
		Use:   "report",
		Short: "Print the table of the results that bench has saved, and draw their plots",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			results, err := bench.ReadResults(from)
			if err != nil {
				return err
			}
			bench.WriteTable(os.Stdout, results)
			if plots == "" {
				return nil
			}
			return bench.Draw(results, plots)
		},
	}
	cmd.Flags().StringVar(&from, "from", defaultResults, "the directory of the results")
	cmd.Flags().StringVar(&plots, "plots", "", "the directory for the plots, as SVG (default none)")
	return cmd
}
