package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
)

// WriteTable prints results as Markdown: each row's figures, the use of the cores, and a summary of the main targets.
func WriteTable(w io.Writer, results []Result) {
	for i, r := range results {
		writeFigures(w, r, results[:i])
	}
	writeLoads(w, results)
	writeMainTargets(w, results)
}

// writeFigures names the machine, unless the result before this one is from the same.
func writeFigures(w io.Writer, r Result, before []Result) {
	if last := len(before) - 1; last < 0 || before[last].Machine != r.Machine || before[last].Client != r.Client {
		fmt.Fprintf(w, "\n%s; nfs-ganesha and %s.\n", r.Machine, r.Client)
	}
	fmt.Fprintf(w, "\n### %s\n\n%s.", r.Row, r.Work)
	if r.Scale != 1 {
		fmt.Fprintf(w, " This is a trial, at --scale %v.", r.Scale)
	}
	if len(r.AgentFlags) > 0 {
		fmt.Fprintf(w, " The agents also had `%s`.", strings.Join(r.AgentFlags, " "))
	}
	head, withServer := figureHead, slices.ContainsFunc(r.Figures, func(f Figure) bool { return f.Server != nil })
	if withServer {
		head += " Server's calls | Server's MB |"
	}
	fmt.Fprint(w, "\n\n", underlined(head))
	for _, f := range r.Figures {
		line := f.cells()
		if withServer {
			line += f.serverCells()
		}
		fmt.Fprintln(w, line)
	}
}

const figureHead = "| Figure | Median | Min to max | Runs | Target |"

func underlined(head string) string {
	return head + "\n|" + strings.Repeat("---|", strings.Count(head, "|")-1) + "\n"
}

func (f Figure) cells() string {
	return fmt.Sprintf("| %s | %s | %s to %s | %d | %s |", f.Name, f.Unit.after(showNumber(median(f.Samples))),
		showNumber(slices.Min(f.Samples)), showNumber(slices.Max(f.Samples)), len(f.Samples), f.verdict())
}

func (f Figure) serverCells() string {
	if len(f.Server) == 0 {
		return "  |  |"
	}
	var calls, megabytes []float64
	for _, load := range f.Server {
		calls, megabytes = append(calls, float64(load.Calls)), append(megabytes, share(load.Bytes, mb))
	}
	return fmt.Sprintf(" %s | %s |", showNumber(median(calls)), showNumber(median(megabytes)))
}

func writeMainTargets(w io.Writer, results []Result) {
	head := "\n### The main targets\n\nThey apply at --scale 1. The rows above say what was done, and on what links.\n\n" + underlined("| Row "+figureHead)
	for _, r := range results {
		for _, f := range r.Figures {
			if f.Target.Main {
				fmt.Fprintf(w, "%s| %s %s\n", head, r.Row, f.cells())
				head = ""
			}
		}
	}
}

func (f Figure) verdict() string {
	if f.Target == (Target{}) {
		return ""
	}
	outcome := "**missed**"
	if f.Target.metBy(median(f.Samples)) {
		outcome = "met"
	}
	return fmt.Sprintf("%s %s: %s", f.Target.Side, f.Unit.after(fmt.Sprint(f.Target.Bound)), outcome)
}

func writeLoads(w io.Writer, results []Result) {
	head := "\n### The cores\n\nMedians during the work through pagemesh. The last four columns are CPU-seconds.\n\n" +
		"| Row | Work | Time | Machine busy | Agents | NFS clients | Server | Driver |\n|---|---|---|---|---|---|---|---|\n"
	for _, r := range results {
		for _, l := range r.Loads {
			column := func(part func(CPU) float64) string {
				var samples []float64
				for _, c := range l.Samples {
					samples = append(samples, part(c))
				}
				return showNumber(median(samples))
			}
			fmt.Fprintf(w, "%s| %s | %s | %s s | %s%% | %s | %s | %s | %s |\n", head, r.Row, l.Work,
				column(func(c CPU) float64 { return c.Elapsed }), column(func(c CPU) float64 { return 100 * share(c.Busy, c.Busy+c.Idle) }),
				column(func(c CPU) float64 { return c.Agents }), column(func(c CPU) float64 { return c.Clients }),
				column(func(c CPU) float64 { return c.Server }), column(func(c CPU) float64 { return c.Driver }))
			head = ""
		}
	}
}

// share divides, and gives 0 where there is no whole to have a share of.
func share[N int | int64 | float64](part, whole N) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

func (u Unit) after(digits string) string {
	if u == times || u == percent || u == number {
		return digits + string(u)
	}
	return digits + " " + string(u)
}

// showNumber keeps three significant digits, but all that are before the point, and at most four after it.
func showNumber(x float64) string {
	decimals := 0
	if x != math.Trunc(x) {
		decimals = min(4, max(0, 2-int(math.Floor(math.Log10(math.Abs(x))))))
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}
