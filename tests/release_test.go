package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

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
	for _, lane := range []string{"quic", "tls", "tcp"} {
		t.Run("shares pages over "+lane, func(t *testing.T) { shareWithRelease(t, release, lane) })
	}
	t.Run("shares metadata and commands", func(t *testing.T) { steerWithRelease(t, release) })
	t.Run("is upgraded under jobs", func(t *testing.T) { upgradeUnderLoad(t, release) })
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

		// Files are dealt out to the coordinators by a hash, so among a dozen each release all but surely has some.
		files := c.putMany(12, 2*block+100)
		before := c.status(reader).Bytes.Origin
		for _, f := range files {
			c.pin(f, holder)
			c.readScattered(f, reader, 2)
			c.read(f, reader)
		}
		must(t, is("bytes of small files that "+reader.Name+" takes from the origin", c.status(reader).Bytes.Origin, before))
	}
}

// steerWithRelease has each node in turn be the first to look at a tree, change it, and give the commands.
func steerWithRelease(t *testing.T, release string) {
	c := newLab(t, lab.Options{Nodes: 2})
	c.Nodes[0].Agent.Binary = release
	trees := map[*lab.Node][]file{}
	for _, n := range c.Nodes {
		n.Agent.MountOptions = []string{"consistency=lease:1h"}
		// Each directory has one of the nodes as its root.
		for i := range 12 {
			f := newFile(9000)
			f.name = fmt.Sprintf("%s/%d/file", n.Name, i)
			must(t, errors.Join(os.MkdirAll(filepath.Dir(c.Path(f.name)), 0o755), c.Put(f.name, f.Content)))
			trees[n] = append(trees[n], f)
		}
	}
	large := c.put(mb)
	must(t, lab.StartAgents(c.Nodes))

	for i, here := range c.Nodes {
		there, files := c.Nodes[1-i], trees[here]
		verify := func(n *lab.Node) (err error) {
			for _, f := range files {
				err = errors.Join(err, f.Verify(n.Mesh(f.name)))
			}
			return err
		}
		c.run("metadata from "+here.Name, func(t *testing.T, c cluster) {
			for _, f := range files {
				c.pin(f, here)
			}
			requests := c.requests()
			must(t, errors.Join(verify(there), is("requests to the server", fmt.Sprint(requests()), fmt.Sprint(lab.Requests{}))))

			// The lease would hide these changes for an hour.
			for i := range files {
				files[i].Size++
				c.rewrite(&files[i], here.Mesh(files[i].name))
			}
			eventually(t, func() error { return verify(there) })
		})
		c.run("commands from "+here.Name, func(t *testing.T, c cluster) {
			ask := func(args ...string) string {
				t.Helper()
				return c.start(here, exec.Command(here.Agent.Binary, append(args, "--run-dir", here.Agent.RunDir)...)).succeed(t)
			}
			for i := range files {
				files[i].Size++
				c.rewrite(&files[i], c.Path(files[i].name))
			}
			must(t, errors.Join(says(ask("refresh", here.Mesh(here.Name)), "2 nodes"), verify(there)))
			must(t, errors.Join(says(ask("status", "--cluster"), "2 nodes", there.Name), says(ask("ping", there.Name, "--count", "1", "--load", "10ms"), "tls")))

			value := fmt.Sprintf("%dMiB", 4+i)
			ask("tune", "set", "read-ahead", value, "--cluster")
			must(t, errors.Join(is("the setting", c.setting(there, "read-ahead"), value), says(ask("tune", "list", "--cluster"), value+" on 2 nodes")))
			ask("policy", "set", here.Mesh(here.Name), "immutable", "--cluster")
			must(t, fails("a write", files[0].Write(there.Mesh(files[0].name)), unix.EROFS))

			// The nodes share one mount table here, so the path is the other node's.
			must(t, says(ask("warm", "--nodes", there.Name, there.Mesh(large.name)), "1.0 MB in 1 file"))
			must(t, cachedOn(there, large, true))
			eventually(t, func() error { return says(ask("where", here.Mesh(large.name)), there.Name) })
			ask("evict", "--nodes", there.Name, there.Mesh(large.name))
			must(t, cachedOn(there, large, false))
		})
	}
}

// upgradeUnderLoad upgrades a cluster node by node, while each node's job reads, writes and renames, and checks every byte.
func upgradeUnderLoad(t *testing.T, release string) {
	c := newLab(t, lab.Options{Nodes: 2})
	current := c.Nodes[0].Agent.Binary
	for _, n := range c.Nodes {
		n.Agent.Binary = filepath.Join(n.Dir, "pagemesh")
		install(t, release, n.Agent.Binary)
	}
	must(t, lab.StartAgents(c.Nodes))
	load := c.startLoad(mesh)
	for i, n := range c.Nodes {
		load.awaitProgress(i)
		install(t, current, n.Agent.Binary)
		must(t, n.Agent.ReplaceWorker(func(lab.Status) error { return n.Agent.Restart() }))
		load.awaitProgress(i)
		c.await(n, func(s lab.Status) error {
			return atLeast("bytes that the new worker has from its peer", s.Bytes.Peer, 1)
		})
	}
	must(t, is("calls in doubt", load.stop().InDoubt, 0))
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
