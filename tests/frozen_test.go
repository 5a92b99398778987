package tests

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// freezeProcess stops the node's process that has a name, once there is one.
func (c cluster) freezeProcess(n *lab.Node, name string) {
	c.t.Helper()
	var pid int
	eventually(c.t, func() error {
		all := n.Agent.Processes()
		i := slices.IndexFunc(all, func(pid int) bool {
			line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)) // it may have ended
			return strings.HasPrefix(string(line), name)
		})
		if i < 0 {
			return fmt.Errorf("there is no %s", name)
		}
		pid = all[i]
		return syscall.Kill(pid, syscall.SIGSTOP)
	})
	// After a failure, closing the test's files would wait for it.
	c.t.Cleanup(func() { _ = syscall.Kill(pid, syscall.SIGCONT) })
}

func TestFrozenSupervisorCostsOneWait(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	f := c.put(mb)
	reader, writer := open(t, n.Mesh(f.name), os.O_RDONLY), open(t, n.Mesh(f.name), os.O_WRONLY|os.O_APPEND)
	must(t, f.VerifyAt(reader, 0, mb))

	must(t, n.Agent.Supervisor.Signal(syscall.SIGSTOP))
	// Each append has the reader's last page dropped, which is the supervisor's job. A wait for each would outlast the lab's patience.
	finish(t, func() error {
		for range 200 {
			f.Size++
			if _, err := writer.Write(f.At(f.Size-1, 1)); err != nil {
				return err
			}
			if err := f.VerifyAt(reader, f.Size-2, 2); err != nil {
				return err
			}
		}
		return nil
	})
	c.awaitLog(n, "supervisor does not answer")

	worker := c.status(n).PID
	must(t, n.Agent.Supervisor.Signal(syscall.SIGCONT))
	c.awaitLog(n, "wait for the supervisor is over")
	c.ask(n, "warm", "--nodes", n.Name, n.Mesh(f.name))
	must(t, is("the worker", c.status(n).PID, worker))
}

func TestFrozenWorkerIsReplacedWithoutSystemd(t *testing.T) {
	if ranAside(t) {
		return
	}
	c := newCluster(t, 1)
	n := c.Nodes[0]
	f, check := c.put(mb), holdings["a record lock"](c, n)
	c.freezeProcess(n, "pagemesh-worker")
	c.startReader(n, f).succeed(t)
	check(t)
}

func TestStopThawsTheWorker(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	f := c.put(mb)
	inside := open(t, n.Mesh(f.name), os.O_RDONLY)
	c.freezeProcess(n, "pagemesh-worker")
	must(t, errors.Join(n.Agent.Supervisor.Signal(syscall.SIGTERM), n.Agent.Supervisor.Wait()))
	n.Agent.Supervisor = nil
	must(t, is("the worker was silent", strings.Contains(n.Agent.Log(), "has not confirmed"), false))
	finish(t, func() error { return f.VerifyAt(inside, 0, mb) })
}

func TestFrozenKeeperLosesNothing(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	check := holdings["a record lock"](c, n)
	for _, replace := range []func() error{n.Agent.KillWorker, n.Agent.Restart} {
		c.freezeProcess(n, "pagemesh-keeper")
		must(t, replace())
	}
	check(t)
}

func TestFrozenJobGoesOn(t *testing.T) {
	c := newCluster(t, 2)
	n, other := c.Nodes[0], c.Nodes[1]
	f := c.put(mb)
	// The job reads through the other node's mount, so that it is still there to be frozen.
	thaw, err := other.Agent.Freeze()
	must(t, err)
	j := c.start(n, c.command(n, "warm", "--nodes", n.Name, other.Mesh(f.name)))
	c.freezeProcess(n, "pagemesh-job")
	must(t, thaw())
	must(t, says(j.succeed(t), "1.0 MB in 1 file"))
}

func TestUsersRequestHoldsUpNoOther(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2}, "--silence-timeout", "5s")
	n, far := c.Nodes[0], c.Nodes[1]
	must(t, lab.StartAgents(c.Nodes))
	end, err := far.Delay(300 * time.Millisecond)
	must(t, err)
	defer end()
	ping := func(uid uint32, count string) job {
		return c.start(n, asUser(c.command(n, "ping", far.Name, "--count", count), uid))
	}
	// One after another, these would outlast the lab's patience.
	var slow []job
	for range 5 {
		slow = append(slow, ping(nobody, "100"))
	}
	eventually(t, func() error {
		// Each connection that has been accepted bears the socket's name, as the listener does.
		sockets := readText(t, fmt.Sprintf("/proc/%d/net/unix", n.Agent.Supervisor.PID()))
		return atLeast("connections", int64(strings.Count(sockets, "control.sock")-1), int64(len(slow)))
	})
	ping(nobody-1, "1").succeed(t)
	for _, j := range slow {
		must(t, is("a slow request has ended", j.Exited(), false))
		j.Kill()
	}
	ping(nobody, "1").succeed(t)
	must(t, errors.Join(far.Agent.Stop(), n.Agent.Stop()))
}
