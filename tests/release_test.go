package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

const releaseVariable = "PAGEMESH_BIN_RELEASE"

// lastRelease returns the binary of the release that this one must work with. If no variable names it, it is built.
func lastRelease(t *testing.T) string {
	t.Helper()
	if binary := os.Getenv(releaseVariable); binary != "" {
		return binary
	}
	need(t, "git", "make")
	binary := filepath.Join(t.TempDir(), "pagemesh")
	if output, err := exec.Command("make", "-s", "-C", "..", "test-release", releaseVariable+"="+binary).CombinedOutput(); err != nil {
		t.Fatalf("build the last release, which needs the git history: %v\n%s", err, output)
	}
	return binary
}

// withHandles is the route through a second mount of the export's directory, which unlike the lab's own NFS client has file handles.
func withHandles(n *lab.Node, name string) string { return filepath.Join(n.Dir, "local", name) }

func (c cluster) localFlags(n *lab.Node) []string {
	must(c.t, os.Mkdir(withHandles(n, ""), 0o755))
	return []string{"--mount", c.Path("") + ",export=local,at=" + withHandles(n, "")}
}

// fromOrigin reads a file afresh, and returns the bytes that the node has taken from an origin for that.
func (c cluster) fromOrigin(n *lab.Node, by route, f file) int64 {
	c.t.Helper()
	must(c.t, content.Evict(by(n, f.name)))
	before := c.status(n).Bytes.Origin
	must(c.t, f.Verify(by(n, f.name)))
	return c.status(n).Bytes.Origin - before
}

func TestTheLastRelease(t *testing.T) {
	need(t)
	release := lastRelease(t)
	for _, lane := range []string{"quic", "tls"} {
		t.Run("shares pages over "+lane, func(t *testing.T) { shareWithRelease(t, release, lane) })
	}
	t.Run("is upgraded by a restart", func(t *testing.T) { upgradeRelease(t, release) })
}

func shareWithRelease(t *testing.T, release, lane string) {
	c := newLab(t, lab.Options{Nodes: 2}, "--bulk", lane)
	old, current := c.Nodes[0], c.Nodes[1]
	old.Agent.Binary = release
	for _, n := range c.Nodes {
		n.Agent.Flags = append(n.Agent.Flags, c.localFlags(n)...)
	}
	must(t, lab.StartAgents(c.Nodes))
	for holder, reader := range map[*lab.Node]*lab.Node{old: current, current: old} {
		must(t, is("the lane", c.laneOf(reader, holder), lane))
		must(t, is("TCP carries the pages of "+holder.Name, c.readOverLane(holder, reader), lane != "quic"))
		f := c.put(8 * mb)
		must(t, checkMapping(f.Content, mapFile(t, withHandles(holder, f.name), f.Size)))
		must(t, is("bytes that "+reader.Name+" takes from an origin with handles", c.fromOrigin(reader, withHandles, f), 0))
	}
}

func upgradeRelease(t *testing.T, release string) {
	c := newLab(t, lab.Options{Nodes: 2})
	n, peer := c.Nodes[0], c.Nodes[1]
	current, installed := n.Agent.Binary, filepath.Join(n.Dir, "pagemesh")
	install(t, release, installed)
	must(t, os.Mkdir(c.Path("ref"), 0o755))
	mounts := append(c.localFlags(n), "--mount", n.Origin+",export="+lab.ExportID+",at="+n.Agent.At)
	args := append([]string{"agent", "--config", c.diskConfig(n, 200*mb, "ref")}, mounts...)
	n.Agent.Binary, peer.Agent.Flags = installed, append(peer.Agent.Flags, c.localFlags(peer)...)
	must(t, errors.Join(n.Agent.StartWith(args...), peer.Agent.Start(), lab.AwaitCluster(c.Nodes)))

	pinned, deleted, first, second := c.putAs("ref/kept", 2*mb), c.putAs("ref/deleted", mb), c.put(20*mb), c.put(4*mb)
	c.read(pinned, n)
	c.read(deleted, n)
	must(t, errors.Join(first.Verify(withHandles(n, first.name)), second.Verify(withHandles(n, second.name))))
	c.disk(n, holds(pinned.Size+deleted.Size+first.Size+second.Size), pins(pinned.Size+deleted.Size))
	must(t, os.Remove(c.Path(deleted.name)))
	checks := map[string]func(*testing.T){}
	for _, name := range []string{"an open file", "a file that is half written", "a mapping", "a record lock", "a flock", "a working directory"} {
		checks[name] = holdings[name](c, n)
	}

	install(t, current, installed)
	must(t, n.Agent.Restart())
	running, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", c.status(n).PID))
	must(t, errors.Join(err, is("the worker's binary", running, installed))) // the replaced one shows as deleted
	for name, check := range checks {
		t.Run(name, check)
	}
	c.run("its disk cache serves, and keeps only the pins that live", func(t *testing.T, c cluster) {
		c.disk(n, pins(pinned.Size))
		must(t, is("bytes from an origin", c.fromOrigin(n, mesh, pinned)+c.fromOrigin(n, withHandles, first), 0))
	})
	c.run("and does so after a stop, to peers too", func(t *testing.T, c cluster) {
		must(t, errors.Join(n.Agent.Stop(), n.Agent.StartWith(args...), lab.AwaitCluster(c.Nodes)))
		eventually(t, func() error {
			return is("bytes on peers", askJSON[whereOnDisk](c, peer, "where", withHandles(peer, second.name)).Peer, second.Size)
		})
		must(t, is("bytes from an origin", c.fromOrigin(peer, withHandles, second)+c.fromOrigin(n, withHandles, second)+c.fromOrigin(n, withHandles, first), 0))
		c.disk(n, pins(pinned.Size))
	})
}
