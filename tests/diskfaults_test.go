package tests

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

func inMemory(t *testing.T, dir string) bool {
	var st unix.Statfs_t
	must(t, unix.Statfs(dir, &st))
	return st.Type == unix.TMPFS_MAGIC
}

func restoreTimes(path string, st unix.Stat_t) error {
	return os.Chtimes(path, time.Unix(st.Atim.Unix()), time.Unix(st.Mtim.Unix()))
}

// matching returns the files in a node's cache that match a pattern.
func (c cluster) matching(n *lab.Node, pattern string) []string {
	c.t.Helper()
	paths, err := filepath.Glob(filepath.Join(cacheDir(n), pattern))
	must(c.t, errors.Join(err, atLeast("files like "+pattern, int64(len(paths)), 1)))
	return paths
}

func flipBit(t *testing.T, path string, offset int64) {
	t.Helper()
	f, b := open(t, path, os.O_RDWR), []byte{0}
	_, err := f.ReadAt(b, offset)
	b[0] ^= 0x10
	_, failed := f.WriteAt(b, offset)
	must(t, errors.Join(err, failed, f.Close()))
}

func TestDiskTierSurvivesItsDisk(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	disk := filepath.Dir(cacheDir(n))
	must(t, errors.Join(os.Mkdir(disk, 0o755), unix.Mount("disk", disk, "tmpfs", 0, "size=64m")))
	t.Cleanup(func() { must(t, unix.Unmount(disk, unix.MNT_DETACH)) })
	n.Agent.Flags = append(n.Agent.Flags, "--cache-dir", cacheDir(n), "--cache-size", "1GB", "--cache-free", "8MiB")
	must(t, n.Agent.Start())
	f := c.put(6 * mb)

	// mended returns once the tier stores the file again, and serves it.
	mended := func(c cluster) {
		c.t.Helper()
		c.disk(n, inState("ready"))
		eventually(c.t, func() error {
			defer c.disk(n)
			return is("bytes from the server", c.reread(f, n), 0)
		})
	}
	mended(c)

	c.run("a flipped bit in a chunk", func(t *testing.T, c cluster) {
		flipBit(t, c.matching(n, "chunk-packs/*")[0], 100)
		must(t, within("bytes from the server", c.reread(f, n), 1, block))
		c.awaitLog(n, "chunks", "damaged", "checksum")
		mended(c)
		must(t, is("damaged chunks", c.disk(n).DamagedChunks, 1))
	})
	c.run("a disk that hangs", func(t *testing.T, c cluster) {
		// Opening a FIFO waits for a writer.
		pack := c.matching(n, "chunk-packs/*")[0]
		aside, fifo := filepath.Join(disk, "aside"), filepath.Join(disk, "fifo")
		must(t, errors.Join(os.Rename(pack, aside), unix.Mkfifo(fifo, 0o600), os.Link(fifo, pack)))
		must(t, atLeast("bytes from the server", c.reread(f, n), block))
		c.awaitLog(n, "the disk does not answer")
		c.disk(n, inState("stalled"))
		c.fails(n, c.command(n, "restart"), "does not answer", "the old worker goes on")
		must(t, os.Rename(aside, pack))
		defer open(t, fifo, os.O_RDWR).Close()
		mended(c)
	})
	c.run("a flipped bit in the index", func(t *testing.T, c cluster) {
		must(t, errors.Join(n.Agent.Restart(), n.Agent.Stop()))
		for _, table := range c.matching(n, "chunk-index/*.ldb") {
			flipBit(t, table, 20)
		}
		must(t, n.Agent.Start())
		c.read(f, n)
		c.awaitLog(n, "damaged", "starts empty")
		mended(c)
	})
	c.run("a deleted directory", func(t *testing.T, c cluster) {
		must(t, os.RemoveAll(cacheDir(n)))
		must(t, atLeast("bytes from the server", c.reread(f, n), block))
		c.awaitLog(n, "deleted", "starts empty")
		mended(c)
	})
	c.run("a read-only disk", func(t *testing.T, c cluster) {
		must(t, n.Agent.Stop())
		eventually(t, func() error { return unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, "") })
		must(t, n.Agent.Start())
		c.awaitLog(n, "the disk is read-only")
		c.disk(n, inState("read-only"))
		must(t, is("bytes from the server", c.reread(f, n), 0))
		other := c.put(mb)
		c.read(other, n)
		c.fails(n, c.command(n, "warm", n.Mesh(other.name)), "takes no changes", "read-only")
		must(t, unix.Mount("", disk, "", unix.MS_REMOUNT, ""))
		mended(c)
	})
	c.run("a disk that is smaller than the tier", func(t *testing.T, c cluster) {
		for _, other := range c.putMany(6, 12*mb) {
			c.read(other, n)
		}
		must(t, atLeast("evicted bytes", c.disk(n).EvictedBytes, 12*mb))
		var st unix.Statfs_t
		must(t, errors.Join(unix.Statfs(disk, &st), within("free bytes", int64(st.Bavail)*page, 8*mb, 24*mb)))
	})
	c.run("a disk that something else fills", func(t *testing.T, c cluster) {
		path := filepath.Join(disk, "filler")
		filler := open(t, path, os.O_WRONLY|os.O_CREATE)
		eventually(t, func() error {
			var err error
			for err == nil {
				_, err = filler.Write(make([]byte, mb))
			}
			c.reread(f, n)
			return says(n.Agent.Log(), "the disk is full")
		})
		must(t, errors.Join(filler.Close(), os.Remove(path)))
		mended(c)
	})
	c.run("kills in mid-write", func(t *testing.T, c cluster) {
		before := len(n.Agent.Log())
		for _, other := range c.putMany(3, 40*mb) {
			reader := c.startReader(n, other)
			must(t, n.Agent.KillWorker())
			reader.succeed(t)
			c.reread(other, n)
		}
		must(t, is("a word that the log lacks", missingWord(n.Agent.Log()[before:], []string{"are damaged"}), "are damaged"))
	})
	c.run("a newer format", func(t *testing.T, c cluster) {
		must(t, n.Agent.Stop())
		eventually(t, func() error { return is("processes", len(n.Agent.Processes()), 0) })
		replace(t, filepath.Join(cacheDir(n), "format"), "pagemesh disk format 3\n", 0o600)
		c.refused(c.pagemesh(n.Agent.Args()...), exitFailed, "format 3", "upgrade")
	})
}
