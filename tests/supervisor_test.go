package tests

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// newCoveredNode returns a lab of one node, whose agent covers the origin in place, and a file.
func newCoveredNode(t *testing.T) (cluster, *lab.Node, file) {
	t.Helper()
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	n.Agent.At = ""
	must(t, n.Agent.Start())
	return c, n, c.put(4 * mb)
}

// checkNewAgent starts an agent over whatever the last one left, and checks that it alone covers the origin.
func (c cluster) checkNewAgent(n *lab.Node) {
	c.t.Helper()
	must(c.t, n.Agent.Start())
	must(c.t, mounts(n.Origin, 2))
	f := c.put(mb)
	c.read(f, n)
	must(c.t, atLeast("bytes through the new agent", c.status(n).Bytes.Origin, f.Size))
}

func TestCrashLoopFallsThroughToNFS(t *testing.T) {
	c, n, f := newCoveredNode(t)
	supervisor := n.Agent.Supervisor
	killed := map[int]bool{}
	eventually(t, func() error {
		if s, err := n.Agent.Status(); err == nil && syscall.Kill(s.PID, syscall.SIGKILL) == nil {
			killed[s.PID] = true
		}
		return mounts(n.Origin, 1)
	})
	t.Logf("the mount was detached after %d deaths", len(killed))
	must(t, errors.Join(within("deaths", int64(len(killed)), 2, 10), f.Verify(n.Plain(f.name))))

	// A service manager must hear of it.
	n.Agent.Supervisor = nil
	var exit *exec.ExitError
	if err := supervisor.Wait(); !errors.As(err, &exit) || exit.ExitCode() != exitFailed {
		t.Errorf("the agent should exit with 1, but: %v", err)
	}
	c.checkNewAgent(n)
}

func TestWorkerOutlivesItsSupervisor(t *testing.T) {
	c, n, f := newCoveredNode(t)
	inside := open(t, n.Mesh(f.name), os.O_RDONLY)
	worker := c.status(n).PID
	must(t, n.Agent.Supervisor.Signal(syscall.SIGKILL))
	n.Agent.Supervisor = nil

	eventually(t, func() error { return mounts(n.Origin, 1) })
	must(t, errors.Join(f.Verify(n.Plain(f.name)), f.VerifyAt(inside, 0, mb)))
	c.checkNewAgent(n)
	must(t, errors.Join(f.VerifyAt(inside, 0, int(f.Size)), inside.Close()))

	eventually(t, func() error { return is[error]("signalling the old worker", syscall.Kill(worker, 0), syscall.ESRCH) })
	must(t, mounts(n.Origin, 2))
	c.read(c.put(mb), n)
}

func TestNewAgentStartsOverADeadMount(t *testing.T) {
	c, n, f := newCoveredNode(t)
	open(t, n.Mesh(f.name), os.O_RDONLY)
	must(t, errors.Join(n.Agent.Crash(), mounts(n.Origin, 2)))
	c.checkNewAgent(n)
	must(t, errors.Join(n.Agent.Stop(), mounts(n.Origin, 1)))
}
