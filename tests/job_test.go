package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/child"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/workload"
)

// A job is a process on a node that ends with the test, if not before.
type job struct {
	*child.Process
	logFile string
}

func (c cluster) start(n *lab.Node, cmd *exec.Cmd) job {
	c.t.Helper()
	logFile := filepath.Join(n.Dir, fmt.Sprintf("job-%d.log", lastSeed.Add(1)))
	p, err := n.Start(cmd, logFile)
	must(c.t, err)
	c.t.Cleanup(p.Kill)
	return job{p, logFile}
}

// startReader reads the files through a node's agent, all at once, in the background.
func (c cluster) startReader(n *lab.Node, files ...file) job {
	c.t.Helper()
	return c.start(n, workload.Reader(mesh.to(n, files...)...))
}

// A route is a node's way to the export.
type route func(n *lab.Node, name string) string

func (r route) to(n *lab.Node, files ...file) (paths []workload.File) {
	for _, f := range files {
		paths = append(paths, workload.File{Path: r(n, f.name), Content: f.Content})
	}
	return paths
}

var plainNFS, mesh route = (*lab.Node).Plain, (*lab.Node).Mesh

func (j job) output() string {
	output, _ := os.ReadFile(j.logFile) // Start has made it
	return string(output)
}

// succeed waits for the job to exit with 0, and returns its output.
func (j job) succeed(t testing.TB) string {
	t.Helper()
	if err := j.Wait(); err != nil {
		t.Fatalf("%v: %s", err, j.output())
	}
	return j.output()
}

// awaitBlocked returns once so many of the job's threads sleep in calls on files.
func (j job) awaitBlocked(t *testing.T, threads int64) {
	t.Helper()
	eventually(t, func() error {
		return atLeast("blocked threads", threadsIn(j.PID(), unix.SYS_OPENAT, unix.SYS_READ), threads)
	})
}
