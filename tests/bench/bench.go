// Package bench measures pagemesh against plain NFS in the native lab.
//
// A row builds its own lab, runs its work several times, and records one sample
// of each of its figures in every run. A ratio compares two measurements of the
// same run. The work is done as an ordinary user, and every byte that is read is checked.
package bench

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// A row is one benchmark.
type row struct {
	// name is what --rows calls it, and the name of its file of results.
	name string
	// programs are what it needs beyond the lab's own.
	programs []string
	measure  func(*trial) error
}

func allRows() []row {
	return slices.Concat(crowdRows, growthRows, callRows, laneRows, workloadRows, streamRows, fileRows, treeRows, costRows, pythonRows, webRows, diskRows)
}

// Names lists the rows, in the order in which they run.
func Names() (names []string) {
	for _, r := range allRows() {
		names = append(names, r.name)
	}
	return names
}

// Options say what to measure, and how.
type Options struct {
	// Rows are names of rows. None means all.
	Rows []string
	Runs int
	// Scale multiplies the sizes and counts of the work. Only at 1 do the targets apply.
	Scale float64
	// NoPlain skips plain NFS, the floor and the other baselines, and so all ratios.
	NoPlain    bool
	Binary     string
	AgentFlags []string
	// Out is the directory for each row's result.
	Out string
}

// Check returns what is wrong with the options, or nil.
func (o Options) Check() error {
	for _, name := range o.Rows {
		if !slices.Contains(Names(), name) {
			return fmt.Errorf("there is no row %q; --rows takes %s", name, strings.Join(Names(), ", "))
		}
	}
	if o.Runs < 1 {
		return errors.New("--runs must be 1 or more")
	}
	if !(o.Scale >= minScale && o.Scale <= maxScale) {
		return fmt.Errorf("--scale must be between %v and %v", minScale, maxScale)
	}
	return nil
}

const minScale, maxScale = 0.001, 16

// Run measures the rows, saves their results, and prints their table. A row
// that fails does not stop the others. A missed target is no failure.
func Run(o Options, table, progress io.Writer) error {
	rows := slices.DeleteFunc(allRows(), func(r row) bool { return len(o.Rows) > 0 && !slices.Contains(o.Rows, r.name) })
	for _, r := range rows {
		if err := lab.Check(r.programs...); err != nil {
			return fmt.Errorf("row %s: %w", r.name, err)
		}
	}
	if err := os.MkdirAll(o.Out, 0o755); err != nil {
		return err
	}
	// A goroutine that blocks in a read must not keep the other nodes' readers from running.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(max(runtime.NumCPU(), 2*crowdNodes+2)))
	var (
		results []Result
		errs    []error
	)
	for i, r := range rows {
		fmt.Fprintf(progress, "%d/%d %s: ", i+1, len(rows), r.name)
		result, err := r.run(o)
		if err != nil {
			fmt.Fprintln(progress, "failed")
			// An earlier result must not pass for this run's.
			errs = append(errs, fmt.Errorf("row %s: %w", r.name, err), os.RemoveAll(resultFile(o.Out, r.name)))
			continue
		}
		fmt.Fprintf(progress, "%.0f s\n", result.Seconds)
		writeFigures(table, result, results)
		results, errs = append(results, result), append(errs, result.save(o.Out))
	}
	writeLoads(table, results)
	writeMainTargets(table, results)
	return errors.Join(errs...)
}

func (r row) run(o Options) (Result, error) {
	start := time.Now()
	t := &trial{Options: o, result: Result{Row: r.name, Scale: o.Scale, AgentFlags: o.AgentFlags, Machine: describeMachine()}}
	err := r.measure(t)
	err = errors.Join(err, t.closeSites())
	t.result.Seconds = time.Since(start).Seconds()
	return t.result, err
}
