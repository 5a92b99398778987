//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// cgroup is a directory of the guest's hierarchy, with the memory controller.
type cgroup string

func (s *scene) cgroups(names ...string) (groups []cgroup) {
	top := s.TempDir()
	s.must(unix.Mount("cgroup", top, "cgroup2", 0, ""))
	s.Cleanup(func() { s.must(unix.Unmount(top, 0)) })
	s.set(cgroup(top), "cgroup.subtree_control", "+memory")
	for _, name := range names {
		dir, err := os.MkdirTemp(top, name)
		s.must(err)
		groups = append(groups, cgroup(dir))
	}
	return groups
}

func (s *scene) set(g cgroup, file, value string) {
	s.Helper()
	s.must(os.WriteFile(filepath.Join(string(g), file), []byte(value), 0))
}

// peak returns the most that has been charged to a group.
func (s *scene) peak(g cgroup) int {
	s.Helper()
	text, err := os.ReadFile(filepath.Join(string(g), "memory.peak"))
	s.must(err)
	bytes, err := strconv.Atoi(strings.TrimSpace(string(text)))
	s.must(err)
	return bytes
}

// The kernel charges a page to the process that brings it into the cache, and that is the worker.
func TestMemoryHighBoundsTheAgentsDirtyPages(t *testing.T) {
	needAgents(t)
	heavy(t, newV3)
	const size, high = 40 << 20, 20 << 20
	s := newScene(t, ownCluster(t, nfs()), "")
	s.cover(guestlab.Product, "--discards=false")
	// The server shares this machine's limit on dirty pages, and would stall behind its own client.
	const ratio = "/proc/sys/vm/dirty_ratio"
	was, err := os.ReadFile(ratio)
	s.must(errors.Join(err, os.WriteFile(ratio, []byte("80"), 0)))
	defer func() { s.must(os.WriteFile(ratio, was, 0)) }()
	worker := s.status(s.cluster[0]).PID
	groups := s.cgroups("job-on-nfs", "job", "agent", "bounded-agent")
	write := func(job cgroup, path string) {
		out, err := root.Run(s.Context(), "/", "sh", "-ec", fmt.Sprintf(`echo $$ >%s/cgroup.procs; exec dd if=/dev/zero of=%s bs=1M count=%d`, job, path, size>>20))
		if err != nil {
			t.Fatal(err, out)
		}
		if got := s.stat(s.server(filepath.Base(path))).Size; got != size {
			t.Errorf("the server has %d bytes of %d", got, size)
		}
		s.must(os.Remove(path))
	}
	write(groups[0], s.beneath("plain"))
	s.set(groups[2], "cgroup.procs", strconv.Itoa(worker))
	write(groups[1], s.a("covered"))
	t.Logf("of %d MiB, the job on NFS was charged %d; through pagemesh the job %d and the agent %d", size>>20, s.peak(groups[0])>>20, s.peak(groups[1])>>20, s.peak(groups[2])>>20)

	s.set(groups[3], "memory.high", strconv.Itoa(high))
	s.set(groups[3], "cgroup.procs", strconv.Itoa(worker))
	write(groups[1], s.a("bounded"))
	t.Logf("under a memory.high of %d MiB, the agent was charged %d", high>>20, s.peak(groups[3])>>20)
	if peak := s.peak(groups[3]); peak > high*3/2 || s.status(s.cluster[0]).PID != worker {
		t.Errorf("the agent was charged %d bytes, or its worker has died", peak)
	}
}
