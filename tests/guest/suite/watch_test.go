//go:build guest

package suite_test

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// testLimit ends a test that hangs in a system call, which nothing else would.
const testLimit = 5 * time.Minute

// watch prints what the agents logged during a test if it fails, and ends the run if it hangs.
func watch(t *testing.T, cluster guestlab.Cluster) {
	t.Helper()
	before := map[*guestlab.Agent]int{}
	for _, node := range cluster {
		if node.Agent != nil {
			before[node.Agent] = len(node.Agent.Log())
		}
	}
	logs := func() string {
		var all strings.Builder
		for _, node := range cluster {
			if node.Agent != nil {
				fmt.Fprintf(&all, "the agent on %v logged:\n%s", node.Host, node.Agent.Log()[before[node.Agent]:])
			}
		}
		return all.String()
	}
	hung := time.AfterFunc(testLimit, func() {
		fmt.Println(blockedThreads())
		dumpWorkers(cluster)
		fmt.Println(logs())
		debug.SetTraceback("all")
		panic(t.Name() + " hangs")
	})
	t.Cleanup(func() {
		hung.Stop()
		// The supervisor would hide a crash from most tests.
		if log := logs(); strings.Contains(log, "panic: ") || strings.Contains(log, "fatal error: ") {
			t.Error("a worker crashed")
		}
		if t.Failed() && logs() != "" {
			t.Log(logs())
		}
	})
}

// dumpWorkers makes each worker write its goroutines to its log.
func dumpWorkers(cluster guestlab.Cluster) {
	for _, node := range cluster {
		if node.Agent == nil {
			continue
		}
		status, err := node.Agent.Status()
		if err == nil && syscall.Kill(status.PID, syscall.SIGQUIT) == nil {
			_ = poll.Until(func() error { return gone(status.PID) }) // the log is worth printing either way
		}
	}
}

func gone(pid int) error {
	if _, err := os.Stat(fmt.Sprint("/proc/", pid)); err == nil {
		return fmt.Errorf("process %d is still there", pid)
	}
	return nil
}

// blockedThreads returns the kernel stack of each thread that waits for FUSE or NFS.
func blockedThreads() string {
	var all strings.Builder
	stacks, _ := filepath.Glob("/proc/[0-9]*/task/*/stack") // the pattern is well formed
	for _, path := range stacks {
		stack := kernelStack(path)
		if !strings.Contains(stack, "fuse_dev_do_read") && (strings.Contains(stack, "fuse_") || strings.Contains(stack, "[nfs]")) {
			fmt.Fprintf(&all, "%s:\n%s", path, stack)
		}
	}
	return all.String()
}

// kernelStack reads a stack file in /proc. A thread that has ended has none.
func kernelStack(path string) string {
	var stack []byte
	root.Do(func() { stack, _ = os.ReadFile(path) })
	return string(stack)
}

func (s *scene) status(node *guestlab.Node) lab.Status {
	s.Helper()
	status, err := node.Agent.Status()
	s.must(err)
	return status
}

// ownCluster mounts nodes for one test alone, which covers them itself.
func ownCluster(t *testing.T, versions ...guestlab.Version) guestlab.Cluster {
	t.Helper()
	cluster, err := guestlab.MountCluster(versions...)
	return closeAfter(t, cluster, err)
}

func closeAfter(t *testing.T, cluster guestlab.Cluster, mountErr error) guestlab.Cluster {
	t.Helper()
	if mountErr != nil {
		t.Fatal(mountErr)
	}
	t.Cleanup(func() {
		if err := cluster.Close(); err != nil {
			t.Error(err)
		}
	})
	return cluster
}

// cover starts agents on the scene's nodes, unless plain NFS is standing in for them.
func (s *scene) cover(build guestlab.Build, flags ...string) {
	s.Helper()
	if !*plain {
		root.Do(func() { s.must(s.cluster.Cover(build, flags...)) })
	}
}
