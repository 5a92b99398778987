package bench

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"
)

const (
	mb   = 1_000_000
	page = 4 << 10
)

// A trial is one row being measured. Only the row's own goroutine may use it.
type trial struct {
	Options
	result   Result
	sites    []*site
	lastSeed uint64
}

// describe says in one line what the row does, with its sizes as scaled.
func (t *trial) describe(format string, args ...any) { t.result.Work = fmt.Sprintf(format, args...) }

// size scales a number of bytes, to at least a page.
func (t *trial) size(bytes int64) int64 { return max(page, int64(float64(bytes)*t.Scale)) }

// count scales a number of things, to at least one.
func (t *trial) count(n int) int { return max(1, int(float64(n)*t.Scale)) }

// repeat calls f once for each run, which it numbers from 0.
func (t *trial) repeat(f func(run int) error) error {
	for run := range t.Runs {
		if err := f(run); err != nil {
			return fmt.Errorf("run %d: %w", run+1, err)
		}
	}
	return nil
}

// record adds a sample to a figure. The table lists figures in the order of their first samples.
func (t *trial) record(name string, unit Unit, sample float64) { t.judge(name, unit, sample, Target{}) }

// judge is record for a figure whose median has a target.
func (t *trial) judge(name string, unit Unit, sample float64, target Target) {
	f := t.figure(name, unit, target)
	f.Samples = append(f.Samples, sample)
}

// recordWork is record for a time or a rate. The table shows the server's load beside it.
func (t *trial) recordWork(name string, unit Unit, sample float64, u usage) {
	f := t.figure(name, unit, Target{})
	f.Samples, f.Server = append(f.Samples, sample), append(f.Server, ServerLoad{u.requests.Total(), u.serverBytes()})
}

func (t *trial) recordTime(name string, u usage) { t.recordWork(name, seconds, u.took.Seconds(), u) }

func (t *trial) recordRate(name string, u usage, bytes int64) {
	t.recordWork(name, mbPerSecond, u.rate(bytes), u)
}

// figure finds a figure, or adds it.
func (t *trial) figure(name string, unit Unit, target Target) *Figure {
	i := slices.IndexFunc(t.result.Figures, func(f Figure) bool { return f.Name == name })
	if i < 0 {
		i, t.result.Figures = len(t.result.Figures), append(t.result.Figures, Figure{Name: name, Unit: unit, Target: target})
	}
	return &t.result.Figures[i]
}

// recordCPU notes where the cores' time went during some work through pagemesh.
func (t *trial) recordCPU(work string, u usage) {
	i := slices.IndexFunc(t.result.Loads, func(l Load) bool { return l.Work == work })
	if i < 0 {
		i, t.result.Loads = len(t.result.Loads), append(t.result.Loads, Load{Work: work})
	}
	t.result.Loads[i].Samples = append(t.result.Loads[i].Samples, u.cpu)
}

// closeSites takes down the row's labs. That happens by itself when the row ends.
func (t *trial) closeSites() (err error) {
	for _, s := range t.sites {
		err = errors.Join(err, s.close())
	}
	t.sites = nil
	return err
}

func showBytes(n int64) string { return humanize.Bytes(uint64(n)) }

// baselines measures plain NFS once for each run, for rows that compare several settings with it.
func (t *trial) baselines(measure func(run int) (usage, error)) (usages []usage, err error) {
	if t.NoPlain {
		return nil, nil
	}
	usages = make([]usage, t.Runs)
	return usages, t.repeat(func(run int) (err error) {
		usages[run], err = measure(run)
		return err
	})
}
