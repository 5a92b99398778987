package bench

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/user"
)

var costRows = []row{
	{name: "probes", measure: measureProbes},
	{name: "memory", measure: measureMemory},
}

const (
	// A machine's speed drifts by more than the cost. So the agent comes and goes many
	// times, and each spell with it is set against the spells before and after.
	probeSpells  = 16
	probeRepeats = 5
	probeFile    = 4 << 20
)

// A localUse is one way to write, read and delete a file.
type localUse struct {
	name string
	call int
	// toDisk has the file written back and evicted before it is read.
	toDisk bool
}

// The probes run when the page cache gains or loses a folio. So I/O that never waits for a device is their worst case.
var localUses = [...]localUse{
	{"Through the disk, by 256 KiB", 256 << 10, true},
	{"In the page cache only, by 4 KiB", page, false},
	{"In the page cache only, by 256 KiB", 256 << 10, false},
}

func measureProbes(t *trial) error {
	spells := max(2, t.count(probeSpells))
	t.describe("A program writes, reads and deletes a file of %d MiB in %s. An idle agent is started and stopped %d times in each run",
		probeFile>>20, os.TempDir(), spells)
	s, err := t.newSite(lab.Options{Nodes: 1})
	if err != nil {
		return err
	}
	agent, f := &s.Nodes[0].Agent, t.newFile(probeFile)
	data := f.At(0, probeFile)
	return t.repeat(func(int) error {
		var costs, extras, drifts [len(localUses)][]float64
		before, err := localSpell(f, data)
		if err != nil {
			return err
		}
		for range spells {
			if err := startWithProbes(agent); err != nil {
				return err
			}
			with, err := localSpell(f, data)
			if err = errors.Join(err, agent.Stop()); err != nil {
				return err
			}
			after, err := localSpell(f, data)
			if err != nil {
				return err
			}
			for i := range localUses {
				without := (before[i] + after[i]) / 2
				costs[i] = append(costs[i], 100*(with[i]/without-1))
				extras[i] = append(extras[i], (with[i]-without)*float64(time.Second)/(probeFile/page))
				drifts[i] = append(drifts[i], 100*(after[i]/before[i]-1))
			}
			before = after
		}
		for i, use := range localUses {
			name := use.name + ": "
			t.judge(name+"extra time with the probes", percent, median(costs[i]), atMost(2))
			t.record(name+"that is, for each page", nanoseconds, median(extras[i]))
			t.record(name+"noise, between spells without them", percent, median(drifts[i]))
		}
		return nil
	})
}

func startWithProbes(agent *lab.Agent) error {
	if err := agent.Start(); err != nil {
		return err
	}
	status, err := agent.Status()
	if err == nil && status.Probes != "attached" {
		err = fmt.Errorf("the probes are not attached: %s", status.Probes)
	}
	return err
}

// localSpell returns the median seconds of the work, for each use.
func localSpell(f file, data []byte) (medians [len(localUses)]float64, err error) {
	// An agent that has just started or stopped leaves the kernel some work.
	time.Sleep(50 * time.Millisecond)
	for i, use := range localUses {
		samples := make([]float64, probeRepeats)
		for j := range samples {
			err := user.Do(func() error {
				start := time.Now()
				err := use.do(f, data)
				samples[j] = time.Since(start).Seconds()
				return err
			})
			if err != nil {
				return medians, err
			}
		}
		medians[i] = median(samples)
	}
	return medians, nil
}

func (u localUse) do(f file, data []byte) error {
	size := u.call
	local, err := os.OpenFile(os.TempDir(), os.O_RDWR|unix.O_TMPFILE, 0o600)
	if err != nil {
		return err
	}
	defer local.Close()
	for offset := 0; offset < len(data); offset += size {
		if _, err := local.Write(data[offset : offset+size]); err != nil {
			return err
		}
	}
	if u.toDisk {
		if err := errors.Join(local.Sync(), unix.Fadvise(int(local.Fd()), 0, 0, unix.FADV_DONTNEED)); err != nil {
			return err
		}
	}
	buf := make([]byte, size)
	for offset := int64(0); offset < f.Size; offset += int64(size) {
		if _, err := local.ReadAt(buf, offset); err != nil {
			return err
		}
		if err := f.Check(offset, buf); err != nil {
			return err
		}
	}
	return nil
}
