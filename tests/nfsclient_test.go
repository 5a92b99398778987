package tests

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/workload"
)

// TestPlainNFS checks the baseline that everything else is compared with. No agent runs.
func TestPlainNFS(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2, Rate: network.Gbit})
	n, other := c.Nodes[0], c.Nodes[1]

	c.run("a file crosses the link once, until it changes", func(t *testing.T, c cluster) {
		f, link := c.put(50*mb), c.traffic(n.Host)
		start := time.Now()
		must(t, f.Verify(n.Plain(f.name)))
		t.Logf("read at %.0f MB/s", 50/time.Since(start).Seconds())
		must(t, f.Verify(n.Plain(f.name)))
		must(t, within("bytes received", link().Received, f.Size, f.Size*11/10))

		next := newFile(f.Size + 1).Content
		start = time.Now()
		must(t, next.Write(other.Plain(f.name)))
		t.Logf("wrote at %.0f MB/s", 50/time.Since(start).Seconds())
		must(t, next.Verify(c.Path(f.name)))
		must(t, next.Verify(n.Plain(f.name)))
	})

	c.run("requests are counted by node and procedure", func(t *testing.T, c cluster) {
		const dirs = 7
		before, err := c.Requests()
		must(t, err)
		own, err := n.Requests()
		must(t, err)
		for i := range dirs {
			must(t, errors.Join(os.Mkdir(n.Plain(fmt.Sprint("counted-", i)), 0o755), os.Mkdir(other.Plain(fmt.Sprint("other-", i)), 0o755)))
		}
		after, err := c.Requests()
		must(t, errors.Join(err, is("MKDIR from all", after.Since(before)["MKDIR"], 2*dirs)))
		after, err = n.Requests()
		must(t, errors.Join(err, is("MKDIR from one", after.Since(own)["MKDIR"], dirs)))
	})

	c.run("O_DIRECT needs no alignment and caches nothing", func(t *testing.T, c cluster) {
		f := c.put(4 * mb)
		must(t, f.VerifyAt(open(t, n.Plain(f.name), os.O_RDONLY|syscall.O_DIRECT), 1, 3*mb))
		resident, err := content.Resident(n.Plain(f.name))
		must(t, errors.Join(err, is("cached bytes", resident, 0)))
	})

	c.run("attributes are the server's, when it is asked", func(t *testing.T, c cluster) {
		f := c.put(page)
		stat(t, n.Plain(f.name))
		must(t, os.Truncate(c.Path(f.name), 10))
		var got, want unix.Statx_t
		must(t, unix.Statx(unix.AT_FDCWD, n.Plain(f.name), unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &got))
		must(t, unix.Statx(unix.AT_FDCWD, c.Path(f.name), 0, unix.STATX_BASIC_STATS, &want))
		must(t, errors.Join(is("inode", got.Ino, want.Ino), is("size", got.Size, 10), is("mtime", got.Mtime, want.Mtime), is("ctime", got.Ctime, want.Ctime)))
	})

	c.run("calls carry the caller's user and groups", func(t *testing.T, c cluster) {
		const group = 4242
		f := c.put(page)
		must(t, errors.Join(os.Chown(c.Path(f.name), 0, group), os.Chmod(c.Path(f.name), 0o640)))
		c.start(n, asUser(exec.Command("cp", n.Plain(f.name), n.Plain("copy")), nobody, group)).succeed(t)
		must(t, is("the copy's owner", stat(t, c.Path("copy")).Uid, nobody))
		if c.start(n, asUser(exec.Command("cat", n.Plain(f.name)), nobody)).Wait() == nil {
			t.Error("a user outside the group read the file")
		}
	})

	c.run("an open file outlives its name", func(t *testing.T, c cluster) {
		for _, unbind := range []func(path string) error{
			os.Remove,
			func(path string) error { return os.Rename(n.Plain(c.put(1).name), path) },
		} {
			f := c.put(mb)
			held := open(t, n.Plain(f.name), os.O_RDONLY)
			must(t, unbind(n.Plain(f.name)))
			must(t, errors.Join(f.VerifyAt(held, 0, mb), held.Close()))
			eventually(t, func() error { return is("hidden files", countMatches(t, c.Path(".nfs*")), 0) })
		}
	})

	c.run("a long listing is whole", func(t *testing.T, c cluster) {
		const entries = 3000
		makeTree(t, c.Path("long"), 1, entries)
		must(t, is("entries", countMatches(t, n.Plain("long/*/*")), entries))
	})

	c.run("ordinary programs work", func(t *testing.T, c cluster) {
		shell := exec.Command("sh", "-ec", `mkdir a; echo one >a/f; ln a/f a/hard; ln -s f a/soft; chmod 600 a/f; touch -d @1000 a/f
			cp -a a b; mv b/f b/g; echo two >>b/g; cat b/hard; readlink b/soft; stat -c '%a %Y %h' a/f; rm -r a b; df . >/dev/null`)
		shell.Dir = n.Origin
		must(t, is("output", c.start(n, shell).succeed(t), "one\ntwo\nf\n600 1000 2\n"))
	})

	c.run("random writes, reads and truncations match a local file", func(t *testing.T, c cluster) {
		const steps, span = 1500, 3 * mb
		f, random := newFile(span), rand.New(rand.NewPCG(*seed, 0))
		remote, local := open(t, n.Plain(f.name), os.O_RDWR|os.O_CREATE), open(t, c.Dir+"/model", os.O_RDWR|os.O_CREATE)
		for step := range steps {
			offset, length, kind := random.Int64N(span), 1+random.IntN(1<<random.IntN(21)), random.IntN(10)
			apply := func(file *os.File) string {
				switch {
				case kind == 0:
					must(t, file.Truncate(offset))
				case kind < 7:
					_, err := file.WriteAt(f.At(int64(step), length), offset)
					must(t, err)
				default:
					data, err := io.ReadAll(io.NewSectionReader(file, offset, int64(length)))
					must(t, err)
					return string(data)
				}
				return ""
			}
			if apply(remote) != apply(local) {
				t.Fatalf("step %d: %d bytes at %d differ", step, length, offset)
			}
		}
		must(t, remote.Close())
		must(t, is("the server's copy is right", readText(t, c.Path(f.name)) == readText(t, local.Name()), true))
	})

	c.run("the mixed workload passes", func(t *testing.T, c cluster) {
		load := c.startLoad(plainNFS)
		eventually(t, func() error { return atLeast("rewrites", stat(t, load.ledger).Size, 2) })
		must(t, is("calls in doubt", load.stop().InDoubt, 0))
	})

	c.run("a caller waits for a silent server, and can be killed", func(t *testing.T, c cluster) {
		need(t, "nft")
		files := c.putMany(2, mb)
		must(t, n.Drop(network.Cut(c.Server.Host)))
		victim := c.start(n, workload.Reader(plainNFS.to(n, files[0])...))
		patient := c.start(n, workload.Reader(plainNFS.to(n, files[1])...))
		victim.awaitBlocked(t, 1)
		victim.Kill()
		must(t, errors.Join(is("the killed reader has exited", victim.Exited(), true), is("the other has", patient.Exited(), false), n.Heal()))
		patient.succeed(t)
	})
}

func TestPlainNFSCachesAbsentNames(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1, CacheAbsent: true})
	const tries = 1000
	path := c.Nodes[0].Plain("absent")
	for range tries {
		if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
			t.Fatalf("a missing name gave %v", err)
		}
	}
	requests, err := c.Requests()
	must(t, errors.Join(err, within("lookups", requests["LOOKUP"], 1, tries/10)))
	must(t, os.WriteFile(c.Path("absent"), nil, 0o644))
	eventually(t, func() error {
		_, err := os.Stat(path)
		return err
	})
}

// makeTree makes directories of empty files.
func makeTree(t testing.TB, root string, dirs, filesEach int) {
	t.Helper()
	for d := range dirs {
		dir := fmt.Sprintf("%s/dir-%d", root, d)
		must(t, os.MkdirAll(dir, 0o755))
		for f := range filesEach {
			must(t, unix.Mknod(fmt.Sprintf("%s/file-%d", dir, f), unix.S_IFREG|0o644, 0))
		}
	}
}
