package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

func TestMissedRefresh(t *testing.T) {
	if ranAside(t) {
		return
	}
	c := newClusterIn(t, "immutable", "immutable", "lease:1h", "immutable")
	a, b, leaver := c.Nodes[0], c.Nodes[1], c.Nodes[3]
	trees := map[string][]file{}
	for _, name := range []string{"frozen", "cut", "lost"} {
		// Several directories, so that each node is the root of some.
		for i := range 8 {
			trees[name] = append(trees[name], c.putIn(fmt.Sprint(name, "/", i), 1, 100)...)
		}
	}
	reads := func(want bool, tree string, nodes ...*lab.Node) (err error) {
		for _, n := range nodes {
			for _, f := range trees[tree] {
				err = errors.Join(err, is(n.Name+" reads "+f.name, asUser(exec.Command("cat", n.Mesh(f.name)), nobody).Run() == nil, want))
			}
		}
		return err
	}
	revoke := func(t *testing.T, tree string) {
		for _, f := range trees[tree] {
			must(t, os.Chmod(c.Path(f.name), 0o600))
		}
	}
	for tree := range trees {
		for _, n := range c.Nodes {
			must(t, reads(true, tree, n))
			for _, f := range trees[tree] {
				c.pin(f, n)
			}
		}
	}

	c.run("a node that has left is not missed", func(t *testing.T, c cluster) {
		must(t, errors.Join(leaver.Agent.Stop(), lab.AwaitCluster(c.Nodes[:3])))
		must(t, says(c.ask(a, "refresh", a.Mesh("nothing")), "3 nodes"))
	})
	c.run("frozen", func(t *testing.T, c cluster) {
		// The cut keeps the command out of its socket.
		thaw, err := b.Agent.Freeze()
		must(t, errors.Join(err, b.Drop(network.Cut(a.Host))))
		revoke(t, "frozen")
		c.fails(a, c.command(a, "refresh", a.Mesh("frozen")), b.Name)
		must(t, errors.Join(thaw(), reads(false, "frozen", b), b.Heal(), reads(false, "frozen", c.Nodes[:3]...)))
	})
	c.run("lost from gossip", func(t *testing.T, c cluster) {
		must(t, errors.Join(b.Heal(), lab.AwaitCluster(c.Nodes[:3]), b.Drop(network.Cut(a.Host, c.Nodes[2].Host))))
		revoke(t, "cut")
		c.fails(a, c.command(a, "refresh", a.Mesh("cut")), b.Name)
		must(t, reads(false, "cut", b))

		for _, n := range []*lab.Node{a, c.Nodes[2]} {
			c.await(n, func(s lab.Status) error { return is("a member", slices.Contains(s.Alive(), b.Name), false) })
		}
		// The new worker has never heard of it.
		must(t, errors.Join(a.Agent.KillWorker(), lab.AwaitCluster([]*lab.Node{a, c.Nodes[2]})))
		revoke(t, "lost")
		c.fails(a, c.command(a, "refresh", a.Mesh("lost")), b.Name, "dropped out")
		must(t, errors.Join(a.Agent.KillWorker(), b.Heal(), reads(false, "lost", b), lab.AwaitCluster(c.Nodes[:3])))
		must(t, errors.Join(reads(false, "lost", c.Nodes[:3]...), reads(false, "cut", c.Nodes[:3]...)))
		eventually(t, func() error { return c.command(a, "refresh", a.Mesh("nothing")).Run() })
	})
}
