package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/prometheus/procfs"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/user"
)

// What an agent may hold.
const (
	idleAllowance  = 64 * mb
	byteAllowance  = 0.003
	inodeAllowance = 512
)

// A footprint is an agent's memory, and what it keeps track of.
type footprint struct {
	// processes is the PSS of them all. maps is what the kernel holds for the probes.
	processes, maps int64
	cached, inodes  int64
}

func measureMemory(t *trial) error {
	first, second, count := t.size(250*mb), t.size(2000*mb), t.count(100_000)
	t.describe("The PSS of all of one agent's processes: idle; its growth from caching %s after a first %s; and from then listing %d files",
		showBytes(second), showBytes(first), count)
	s, err := t.newSite(lab.Options{Nodes: 1})
	if err != nil {
		return err
	}
	const dir = "tree"
	n, large := s.Nodes[0], []file{t.newFile(first), t.newFile(second)}
	if err := s.putFiles(append(t.newFiles(dir, count, func() int64 { return 0 }), large...)); err != nil {
		return err
	}
	steps := []func() error{
		func() error { return s.startAgents(s.Nodes) },
		// The first file fills the buffers for bytes in transit, which do not grow with the cache.
		func() error { return verifyAll(large[:1], mesh, n) },
		func() error { return verifyAll(large[1:], mesh, n) },
		func() error {
			return user.Do(func() error {
				listing, err := listFiles(n.Mesh(dir))
				if err == nil && len(listing) != count {
					err = fmt.Errorf("listed %d files of %d", len(listing), count)
				}
				return err
			})
		},
	}
	return t.repeat(func(int) (err error) {
		after := make([]footprint, len(steps))
		for i, step := range steps {
			if err := step(); err != nil {
				return err
			}
			if after[i], err = weigh(&n.Agent); err != nil {
				return err
			}
		}
		idle, used, full, listed := after[0], after[1], after[2], after[3]
		if full.cached <= used.cached || listed.inodes <= full.inodes {
			return fmt.Errorf("the agent counts no growth in cached bytes or inodes, so its probes may not be attached: %+v", after)
		}
		allowance := idleAllowance + byteAllowance*float64(listed.cached) + inodeAllowance*float64(listed.inodes)
		t.judge("Idle", megabytes, share(idle.processes, mb), atMost(idleAllowance/mb))
		t.record("After the first file", megabytes, share(used.processes, mb))
		t.judge("For each cached byte", percent, 100*share(full.processes-used.processes, full.cached-used.cached), atMost(100*byteAllowance).main())
		t.judge("For each inode", byteCount, share(listed.processes-full.processes, listed.inodes-full.inodes), atMost(inodeAllowance))
		t.record("At the end", megabytes, share(listed.processes, mb))
		t.judge("At the end, against the sum of the three targets", times, float64(listed.processes)/allowance, atMost(1))
		t.record("The probes' maps in the kernel add, idle", megabytes, share(idle.maps, mb))
		t.record("The probes' maps add, for each cached byte", percent, 100*share(full.maps-used.maps, full.cached-used.cached))
		return nil
	})
}

// mapInfo matches the description of a BPF map's descriptor.
var mapInfo = regexp.MustCompile(`\nmemlock:\s*(\d+)\nmap_id:`)

func weigh(agent *lab.Agent) (f footprint, err error) {
	status, err := agent.Status()
	if err != nil {
		return f, err
	}
	f.cached, f.inodes = status.ResidentBytes, status.Inodes
	for _, pid := range agent.Processes() {
		process, err := procfs.NewProc(pid)
		if err != nil {
			return f, err
		}
		memory, err := process.ProcSMapsRollup()
		if err != nil {
			return f, err
		}
		f.processes += int64(memory.Pss)
	}
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", status.PID))
	for _, path := range descriptors {
		info, _ := os.ReadFile(path) // one that has been closed was no map
		if match := mapInfo.FindSubmatch(info); match != nil {
			size, bad := strconv.ParseInt(string(match[1]), 10, 64)
			f.maps, err = f.maps+size, errors.Join(err, bad)
		}
	}
	return f, err
}
