package tests

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

func pins(bytes int64) func(lab.Disk) error {
	return func(d lab.Disk) error { return is("pinned bytes", d.PinnedBytes, bytes) }
}

// diskConfig is the config of a node with a disk tier, which pins some of the export's trees.
func (c cluster) diskConfig(n *lab.Node, size int64, pinned ...string) string {
	config := fmt.Sprintf("cache-dir = %q\ncache-size = \"%d\"\ncache-free = \"0\"\n", cacheDir(n), size)
	for _, name := range pinned {
		config += fmt.Sprintf("[[rule]]\npath = %q\npriority = \"pin\"\n", n.Mesh(name))
	}
	return c.writeConfig(n, config)
}

// putAs gives a name on the server a new file, as rsync does, and returns once that may be shared.
func (c cluster) putAs(name string, size int64) file {
	c.t.Helper()
	f := newFile(size)
	must(c.t, errors.Join(c.Put(f.name, f.Content), os.Rename(c.Path(f.name), c.Path(name)), c.Settle(name, settle)))
	return file{name, f.Content}
}

func TestPinsEndWithTheirFileOrRule(t *testing.T) {
	const size, room = 4 * mb, 15 * mb
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	must(t, errors.Join(os.MkdirAll(c.Path("ref/a"), 0o755), n.Agent.StartWith("agent", "--config", c.diskConfig(n, room, "ref"))))
	store := func(c cluster, name string) file {
		c.t.Helper()
		f := c.putAs(name, size)
		eventually(c.t, func() error { return f.Verify(n.Mesh(name)) })
		c.disk(n)
		return f
	}
	kept := store(c, "ref/a/kept")
	// An evict has the next review come early.
	hurry := func(c cluster) { c.ask(n, "evict", n.Mesh(c.put(page).name)) }

	c.run("a file that is replaced, in a tier with room for three", func(t *testing.T, c cluster) {
		for range 4 {
			f := store(c, "ref/replaced")
			must(t, errors.Join(pins(2*size)(c.disk(n)), is("bytes on disk", c.whereIs(f, n).Disk, size)))
		}
	})
	c.run("one that is replaced and not read again", func(t *testing.T, c cluster) {
		c.putAs("ref/replaced", size)
		hurry(c)
		c.disk(n, pins(size))
	})
	c.run("one that another client deletes", func(t *testing.T, c cluster) {
		must(t, os.Remove(c.Path(store(c, "ref/replaced").name)))
		hurry(c)
		c.disk(n, pins(size))
		hurry(c)
		c.disk(n, holds(size))
	})
	c.run("while the agent is down, one is deleted and another's directory is renamed", func(t *testing.T, c cluster) {
		deleted := store(c, "ref/deleted")
		must(t, errors.Join(n.Agent.Stop(), os.Remove(c.Path(deleted.name)), os.Rename(c.Path("ref/a"), c.Path("ref/b"))))
		eventually(t, func() error { return errors.Join(absent(n.Plain("ref/a")), absent(n.Plain(deleted.name))) })
		must(t, n.Agent.StartWith("agent", "--config", c.diskConfig(n, room, "ref")))
		c.disk(n, pins(size))
		hurry(c)
		c.disk(n, holds(size), pins(size))
	})
	c.run("the rule is removed", func(t *testing.T, c cluster) {
		c.diskConfig(n, room)
		must(t, n.Agent.Restart())
		c.disk(n, holds(size), pins(0))
		must(t, is("bytes from the server", c.reread(file{"ref/b/kept", kept.Content}, n), 0))
	})
}

func absent(path string) error {
	_, err := os.Lstat(path)
	return is(path+" is absent", errors.Is(err, os.ErrNotExist), true)
}
