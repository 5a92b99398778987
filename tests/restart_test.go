package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/workload"
)

// awaitProgress returns once a node's share of the load has appended a few more records.
func (l load) awaitProgress(node int) {
	l.t.Helper()
	log := l.Path(workload.LogName(l.shares[node].name))
	before := stat(l.t, log).Size
	eventually(l.t, func() error { return atLeast("the size of "+log, stat(l.t, log).Size, before+1) })
}

func TestRestartFailsNoCall(t *testing.T) {
	c := newCluster(t, 3)
	load := c.startLoad(mesh)
	for i, n := range c.Nodes {
		load.awaitProgress(i)
		must(t, n.Agent.ReplaceWorker(func(lab.Status) error { return n.Agent.Restart() }))
		load.awaitProgress(i)
		must(t, n.Agent.ReplaceWorker(func(lab.Status) error { return n.Agent.Supervisor.Signal(syscall.SIGHUP) }))
	}
	must(t, is("calls in doubt", load.stop().InDoubt, 0))
}

func TestReadsAreSharedAfterARollingRestart(t *testing.T) {
	c := newCluster(t, 4)
	old := c.put(8 * mb)
	c.read(old, c.Nodes[:3]...)
	for _, end := range []func(*lab.Agent) error{(*lab.Agent).Restart, (*lab.Agent).KillWorker} {
		for _, n := range c.Nodes {
			must(t, end(&n.Agent))
		}
		must(t, lab.AwaitCluster(c.Nodes))
		c.awaitSharing(c.Nodes...)
	}
	c.read(old, c.Nodes...)
}

func TestRestartTakesWhatIsOnDisk(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	// The agent starts from a copy, which the test replaces. Its own commands use the original.
	good, installed := n.Agent.Binary, n.Dir+"/pagemesh"
	install(t, good, installed)
	n.Agent.Binary = installed
	must(t, n.Agent.StartWith("agent", "--config", c.writeConfig(n, "")))
	n.Agent.Binary = good
	key := readText(t, n.Agent.KeyFile)

	for name, spoil := range map[string]func(*testing.T, cluster){
		"an unknown config key":      func(_ *testing.T, c cluster) { c.writeConfig(n, "colour = 'red'") },
		"an address of another host": func(_ *testing.T, c cluster) { c.writeConfig(n, fmt.Sprintf("listen = '%v'", c.Server.Addr)) },
		"a short key":                func(t *testing.T, _ cluster) { replace(t, n.Agent.KeyFile, "short\n", 0o600) },
		"no binary":                  func(t *testing.T, _ cluster) { must(t, os.Remove(installed)) },
		"a truncated binary":         func(t *testing.T, _ cluster) { replace(t, installed, readText(t, good)[:page], 0o755) },
		"a binary that fails":        func(t *testing.T, _ cluster) { replace(t, installed, "#!/bin/sh\nexit 3\n", 0o755) },
		"a binary that does nothing": func(t *testing.T, _ cluster) { replace(t, installed, "#!/bin/sh\n", 0o755) },
	} {
		c.run(name+" leaves the old worker running", func(t *testing.T, c cluster) {
			worker := c.status(n).PID
			spoil(t, c)
			defer func() {
				c.writeConfig(n, "")
				replace(t, n.Agent.KeyFile, key, 0o600)
				install(t, good, installed)
			}()
			var exit *exec.ExitError
			if err := n.Agent.Restart(); !errors.As(err, &exit) || exit.ExitCode() != exitFailed {
				t.Fatalf("restart should exit with 1, but: %v", err)
			} else {
				t.Log(err)
			}
			must(t, is("the worker", c.status(n).PID, worker))
			c.read(c.put(mb), n)
		})
	}

	c.run("a crash beside a bad binary and config is survived", func(t *testing.T, c cluster) {
		replace(t, installed, "#!/bin/sh\nexit 3\n", 0o755)
		c.writeConfig(n, "colour = 'red'")
		must(t, n.Agent.KillWorker())
		c.read(c.put(mb), n)
	})

	c.run("a good binary and config take over", func(t *testing.T, c cluster) {
		install(t, good, installed)
		c.writeConfig(n, "coordinator = false")
		must(t, n.Agent.Restart())
		c.read(c.put(mb), n)
		s := c.status(n)
		running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", s.PID))
		must(t, err)
		must(t, errors.Join(
			is("the worker's binary", running.Sys().(*syscall.Stat_t).Ino, stat(t, installed).Ino),
			is("blocks in the directory", s.Directory.Blocks, 0),
		))
	})
}

func TestRestartAddsAndRemovesMounts(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	local := file{filepath.Join(n.Dir, "local", "file"), newFile(mb).Content}
	dir := filepath.Dir(local.name)
	must(t, errors.Join(os.Mkdir(dir, 0o755), local.Write(local.name)))
	must(t, n.Agent.StartWith("agent", "--config", c.writeConfig(n, "")))
	f := c.put(mb)
	untouched := open(t, n.Mesh(f.name), os.O_RDONLY)

	c.writeConfig(n, fmt.Sprintf("[[mount]]\norigin = %q\nexport = 'local'", dir))
	must(t, errors.Join(n.Agent.Restart(), mounts(dir, 1)))
	inside := open(t, local.name, os.O_RDONLY)

	// A program that is inside a removed mount keeps it, through another worker's death too.
	c.writeConfig(n, "")
	must(t, errors.Join(n.Agent.Restart(), mounts(dir, 0), n.Agent.KillWorker()))
	must(t, errors.Join(local.VerifyAt(inside, 0, mb), inside.Close(), f.VerifyAt(untouched, 0, mb)))
	c.await(n, func(s lab.Status) error { return is("mounts", len(s.Mounts), 1) })
}

func TestRestartIsRefusedWhileACallWaitsForTheServer(t *testing.T) {
	if ranAside(t) {
		return
	}
	need(t, "nft")
	c := newCluster(t, 1)
	n := c.Nodes[0]
	worker := c.status(n).PID
	must(t, n.Drop(network.Cut(c.Server.Host)))
	writer := c.start(n, exec.Command("sh", "-c", `echo ready; echo written >"$0"`, n.Mesh("file")))
	eventually(t, func() error {
		// After its first line, the shell's only open is that of the file.
		ready := says(writer.output(), "ready")
		call := strings.Fields(readText(t, fmt.Sprintf("/proc/%d/syscall", writer.PID())))[0]
		return errors.Join(ready, is("the shell's call", call, fmt.Sprint(syscall.SYS_OPENAT)))
	})

	c.fails(n, c.command(n, "restart"), "waited", "old worker goes on")
	must(t, errors.Join(is("the worker", c.status(n).PID, worker), n.Heal()))
	writer.succeed(t)
	must(t, errors.Join(n.Agent.Restart(), is("the file", readText(t, c.Path("file")), "written\n")))
}
