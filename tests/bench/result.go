package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// A Result is all that a row measured.
type Result struct {
	Row string `json:"row"`
	// Work says what was done.
	Work       string   `json:"work"`
	Scale      float64  `json:"scale"`
	AgentFlags []string `json:"agent_flags,omitempty"`
	Machine    string   `json:"machine"`
	Client     string   `json:"client"`
	// Seconds is how long the whole row took.
	Seconds float64  `json:"seconds"`
	Figures []Figure `json:"figures"`
	Loads   []Load   `json:"loads,omitempty"`
}

// A Figure is one quantity, with a sample from each run.
type Figure struct {
	Name    string    `json:"name"`
	Unit    Unit      `json:"unit"`
	Target  Target    `json:"target,omitzero"`
	Samples []float64 `json:"samples"`
	// Server is what the work behind each sample asked of the NFS server, if the figure is a time or a rate.
	Server []ServerLoad `json:"server,omitempty"`
}

// A ServerLoad is the calls that the NFS server got, and the bytes on its link in both directions.
type ServerLoad struct {
	Calls int64 `json:"calls"`
	Bytes int64 `json:"bytes"`
}

// A Load is the use of the cores during one kind of work, with a sample from each run.
type Load struct {
	Work    string `json:"work"`
	Samples []CPU  `json:"samples"`
}

// A Unit is printed after a number.
type Unit string

const (
	times        Unit = "×"
	percent      Unit = "%"
	microseconds Unit = "µs"
	byteCount    Unit = "bytes"
	number       Unit = ""
	copies       Unit = "copies"
	seconds      Unit = "s"
	milliseconds Unit = "ms"
	nanoseconds  Unit = "ns"
	megabytes    Unit = "MB"
	mbPerSecond  Unit = "MB/s"
	cpuPerGB     Unit = "CPU-s/GB"
)

// A Target bounds a figure's median. The zero Target bounds nothing.
type Target struct {
	Side  Side    `json:"side"`
	Bound float64 `json:"bound"`
	// Main has the figure repeated in the summary at the end of the table.
	Main bool `json:"main,omitempty"`
}

// A Side says where a figure must be, from its bound.
type Side string

const (
	lowerBound Side = "at least"
	upperBound Side = "at most"
)

func atLeast(bound float64) Target { return Target{Side: lowerBound, Bound: bound} }
func atMost(bound float64) Target  { return Target{Side: upperBound, Bound: bound} }

func (t Target) main() Target {
	t.Main = true
	return t
}

func (t Target) metBy(value float64) bool {
	if t.Side == lowerBound {
		return value >= t.Bound
	}
	return value <= t.Bound
}

// median needs at least one sample.
func median(samples []float64) float64 {
	sorted := slices.Sorted(slices.Values(samples))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func resultFile(dir, row string) string { return filepath.Join(dir, row+".json") }

func (r Result) save(dir string) error {
	text, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return fmt.Errorf("row %s: %w", r.Row, err)
	}
	return os.WriteFile(resultFile(dir, r.Row), append(text, '\n'), 0o644)
}

// ReadResults returns the results that runs have left in a directory, in the order of the rows.
func ReadResults(dir string) (results []Result, err error) {
	for _, name := range Names() {
		path := resultFile(dir, name)
		text, err := os.ReadFile(path)
		if errors.Is(err, os.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		var r Result
		if err := json.Unmarshal(text, &r); err != nil {
			return nil, fmt.Errorf("%s is damaged, so run its row again: %w", path, err)
		}
		if slices.ContainsFunc(r.Figures, func(f Figure) bool { return len(f.Samples) == 0 }) ||
			slices.ContainsFunc(r.Loads, func(l Load) bool { return len(l.Samples) == 0 }) {
			return nil, fmt.Errorf("%s has a figure without samples, so run its row again", path)
		}
		results = append(results, r)
	}
	if len(results) == 0 {
		return nil, fmt.Errorf("%s holds no results: run make bench", dir)
	}
	return results, nil
}
