package tests

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// awaitKeeper returns the node's keeper, once that is another process than the given one.
func (c cluster) awaitKeeper(n *lab.Node, other int) (keeper int) {
	c.t.Helper()
	eventually(c.t, func() error {
		for _, keeper = range n.Agent.Processes() {
			name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", keeper)) // it may have ended
			if keeper != other && strings.TrimSpace(string(name)) == "pagemesh-keeper" {
				return nil
			}
		}
		return errors.New("there is no new keeper")
	})
	return keeper
}

func TestKilledKeeperIsReplaced(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	check := holdings["a record lock"](c, n)
	keeper := c.awaitKeeper(n, 0)
	must(t, syscall.Kill(keeper, syscall.SIGKILL))
	c.awaitKeeper(n, keeper)
	must(t, n.Agent.KillWorker())
	check(t)
}

func TestLosingWorkerAndKeeperLosesOnlyWhatCannotBeReopened(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	var checks []func(*testing.T)
	for _, name := range []string{"an open file", "an open file that was renamed", "a working directory", "a mapping", "a listing that is half read"} {
		checks = append(checks, holdings[name](c, n))
	}
	f := c.put(mb)
	locked := open(t, n.Mesh(f.name), os.O_RDWR)
	must(t, unix.Flock(int(locked.Fd()), unix.LOCK_EX))

	keeper := c.awaitKeeper(n, 0)
	must(t, n.Agent.ReplaceWorker(func(s lab.Status) error {
		return errors.Join(syscall.Kill(s.PID, syscall.SIGSTOP), syscall.Kill(keeper, syscall.SIGKILL), syscall.Kill(s.PID, syscall.SIGKILL))
	}))
	for _, check := range checks {
		check(t)
	}
	// The program must not go on as if it had its lock.
	if _, err := locked.WriteAt([]byte("x"), 0); !errors.Is(err, syscall.EIO) {
		t.Errorf("a write under a lost lock: %v, want EIO", err)
	}
	c.read(f, n)
}
