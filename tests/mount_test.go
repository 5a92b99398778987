package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

func TestMountShowsTheOrigin(t *testing.T) {
	c := newCluster(t, 2)
	n := c.Nodes[0]

	c.run("listings, links and attributes", func(t *testing.T, c cluster) {
		makeTree(t, c.Path("tree"), 2, 1500)
		must(t, errors.Join(
			c.Put("tree/with space and ünïcode", newFile(12345).Content),
			c.Put("tree/"+strings.Repeat("x", 255), newFile(1).Content),
			os.Link(c.Path("tree/with space and ünïcode"), c.Path("tree/hard")),
			os.Symlink("hard", c.Path("tree/soft")),
			os.Symlink("/nowhere", c.Path("tree/dangling")),
			os.Chown(c.Path("tree/hard"), 12, 34),
			os.Chmod(c.Path("tree/hard"), 0o640),
		))
		list := func(root string) []string {
			find := exec.Command("find", root, "-printf", `%P %y %m %n %U:%G %s %T@ %C@ %l\n`)
			return slices.Sorted(strings.Lines(c.start(n, find).succeed(t)))
		}
		got, want := list(n.Mesh("tree")), list(c.Path("tree"))
		must(t, is("entries", len(got), len(want)))
		for i := range want {
			must(t, is("entry", got[i], want[i]))
		}
		must(t, is("the inode of a second name", stat(t, n.Mesh("tree/hard")).Ino, stat(t, n.Mesh("tree/with space and ünïcode")).Ino))
		must(t, is("what a link leads to", readText(t, n.Mesh("tree/soft")), readText(t, c.Path("tree/hard"))))
	})

	c.run("sizes around pages and blocks", func(t *testing.T, c cluster) {
		for _, size := range []int64{0, 1, page - 1, page, page + 1, block - 1, block, block + 1, 16<<20 + 1} {
			f := c.put(size)
			c.read(f, n)
			c.read(f, c.Nodes[1])
		}
	})

	c.run("mappings", func(t *testing.T, c cluster) {
		f := c.put(5*mb + 1)
		for _, n := range c.Nodes {
			must(t, checkMapping(f.Content, mapFile(t, n.Mesh(f.name), f.Size)))
		}
	})

	c.run("a warm read moves nothing", func(t *testing.T, c cluster) {
		f := c.put(8 * mb)
		c.read(f, n)
		link := c.traffic(n.Host)
		c.read(f, n)
		must(t, within("bytes received", link().Received, 0, f.Size/100))
	})

	c.run("an open is made as the caller", func(t *testing.T, c cluster) {
		const group = 4242
		f := c.put(page)
		must(t, errors.Join(os.Chown(c.Path(f.name), 0, group), os.Chmod(c.Path(f.name), 0o640)))
		c.start(n, asUser(exec.Command("cmp", n.Mesh(f.name), c.Path(f.name)), nobody, group)).succeed(t)
		outsider := c.start(n, asUser(exec.Command("cat", n.Mesh(f.name)), nobody))
		if outsider.Wait() == nil {
			t.Error("a user outside the group read a cached file")
		}
	})

	c.run("a missing name", func(t *testing.T, _ cluster) {
		must(t, is[error]("the error", unix.Access(n.Mesh("missing"), unix.F_OK), syscall.ENOENT))
	})
}

func TestStopShowsTheOriginAgain(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	inPlace, beside, stayer := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	inPlace.Agent.At = ""
	origin := stat(t, inPlace.Origin).Dev
	must(t, lab.StartAgents(c.Nodes))
	must(t, errors.Join(mounts(inPlace.Origin, 2), mounts(beside.Origin, 1), mounts(beside.Agent.At, 1)))
	f := c.put(8 * mb)
	c.read(f, inPlace)
	c.readFromPeers(f, beside)

	// A job that is still inside must not keep the agent from stopping.
	open(t, inPlace.Mesh(f.name), os.O_RDONLY)
	must(t, errors.Join(inPlace.Agent.Stop(), beside.Agent.Stop()))
	must(t, errors.Join(mounts(inPlace.Origin, 1), mounts(beside.Agent.At, 0), is("the device", stat(t, inPlace.Origin).Dev, origin)))
	must(t, f.Verify(inPlace.Plain(f.name)))
	must(t, lab.AwaitCluster([]*lab.Node{stayer}))
	c.read(f, stayer)
}

// mounts returns an error unless so many mounts are stacked on a directory.
func mounts(dir string, want int) error {
	return is(fmt.Sprintf("mounts at %s", dir), lab.MountsAt(dir), want)
}
