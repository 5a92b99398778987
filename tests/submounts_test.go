package tests

import (
	"cmp"
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/submounts"
)

// makeShared makes an origin's mount shared, as systemd makes all.
func makeShared(t *testing.T, n *lab.Node) {
	t.Helper()
	must(t, syscall.Mount("", n.Origin, "", syscall.MS_SHARED, ""))
}

func TestMountsOnTheCoverStay(t *testing.T) {
	stop := func(c cluster, n *lab.Node) { must(c.t, n.Agent.Stop()) }
	for _, way := range []struct {
		name               string
		private, elsewhere bool
		tree               submounts.Tree
		uncover            func(cluster, *lab.Node)
	}{
		{name: "stop", uncover: stop},
		{name: "stop with a recursive bind mount", tree: submounts.Tied, uncover: stop},
		{name: "stop without propagation", private: true, uncover: stop},
		{name: "stop with at", elsewhere: true, uncover: stop},
		{name: "unmount", uncover: func(c cluster, n *lab.Node) { c.ask(n, "unmount", n.Origin) }},
		{name: "the supervisor dies", uncover: func(c cluster, n *lab.Node) {
			must(c.t, n.Agent.Supervisor.Signal(syscall.SIGKILL))
			n.Agent.Supervisor = nil
		}},
		{name: "the worker keeps dying", uncover: func(c cluster, n *lab.Node) {
			// The last worker, which the agent starts to reach the mounts, is left alone.
			eventually(c.t, func() error {
				if s, err := n.Agent.Status(); err == nil && !strings.Contains(n.Agent.Log(), "giving up") {
					_ = syscall.Kill(s.PID, syscall.SIGKILL) // it may be gone
				}
				return is("the agent has exited", n.Agent.Supervisor.Exited(), true)
			})
			n.Agent.Supervisor = nil
		}},
	} {
		t.Run(way.name, func(t *testing.T) {
			c := newLab(t, lab.Options{Nodes: 1})
			n := c.Nodes[0]
			if !way.private {
				makeShared(t, n)
			}
			if !way.elsewhere {
				n.Agent.At = ""
			}
			must(t, n.Agent.Start())
			made, err := submounts.Make(n.Mesh(""), c.Path(""), n.Dir, cmp.Or(way.tree, submounts.Own))
			t.Cleanup(func() { must(t, made.Remove(n.Origin)) })
			must(t, err)
			must(t, errors.Join(made.Check(n.Mesh("")), n.Agent.Restart(), made.Check(n.Mesh(""))))

			way.uncover(c, n)
			eventually(t, func() error { return made.Uncovered(n.Mesh("")) })
			must(t, made.Check(n.Origin))
		})
	}
}

func TestMovedMountsOutlastTheNextStart(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	n.Agent.At = ""
	makeShared(t, n)
	must(t, n.Agent.Start())
	// The worker can serve the one, but not the other: its own mount lacks the restriction.
	flags := map[string]uintptr{"lax": 0, "strict": syscall.MS_NOEXEC}
	for name, restrictions := range flags {
		must(t, errors.Join(os.Mkdir(n.Mesh(name), 0o755), syscall.Mount(name, n.Mesh(name), "tmpfs", restrictions, "")))
		replace(t, n.Mesh(name+"/mark"), name, 0o644)
	}
	t.Cleanup(func() { must(t, errors.Join(n.Agent.Stop(), syscall.Unmount(n.Plain("lax"), syscall.MNT_DETACH))) })
	for starts := 2; starts <= 3; starts++ {
		must(t, n.Agent.Stop())
		must(t, errors.Join(is("doctor's finding", c.diagnose(n)["origin"], ""), n.Agent.Start()))
		// The worker answers a moment before the agent is ready.
		eventually(t, func() error { return is("starts", strings.Count(n.Agent.Log(), "msg=serving "), starts) })
		for name, restrictions := range flags {
			var fs syscall.Statfs_t
			must(t, errors.Join(is("the mark", readText(t, n.Mesh(name+"/mark")), name), syscall.Statfs(n.Mesh(name), &fs)))
			must(t, is(name+"'s restrictions", uintptr(fs.Flags)&flags["strict"], restrictions))
		}
	}
	must(t, errors.Join(syscall.Unmount(n.Mesh("strict"), 0), n.Agent.Stop(), mounts(n.Plain("strict"), 0)))
}

func TestSweepNamesTheMountsThatAreLost(t *testing.T) {
	c, n, _ := newCoveredNode(t)
	must(t, errors.Join(os.Mkdir(n.Mesh("below"), 0o755), syscall.Mount("below", n.Mesh("below"), "tmpfs", 0, "")))
	must(t, n.Agent.Crash())
	c.checkNewAgent(n)
	c.awaitLog(n, "is gone", n.Mesh("below"))
}

func TestUnmountRefusesToLoseAMount(t *testing.T) {
	c, n, _ := newCoveredNode(t)
	must(t, os.MkdirAll(n.Mesh("upper/hidden"), 0o755))
	for _, dir := range []string{"upper/hidden", "upper"} {
		must(t, syscall.Mount(dir, n.Mesh(dir), "tmpfs", 0, ""))
	}
	c.fails(n, c.command(n, "unmount", n.Origin), n.Mesh("upper/hidden"), "cannot be kept")
	must(t, errors.Join(mounts(n.Origin, 2), mounts(n.Mesh("upper/hidden"), 1)))

	// A stop cannot refuse.
	must(t, errors.Join(n.Agent.Stop(), mounts(n.Origin, 1), syscall.Unmount(n.Plain("upper"), 0)))
	c.awaitLog(n, "is gone", n.Mesh("upper/hidden"))
}
