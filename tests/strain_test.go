package tests

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var (
	treeFiles = flag.Int("files", 40_000, "how many files the walk of a large tree visits")
	raceTime  = flag.Duration("race-time", 4*time.Second, "how long invalidation races with reads")
)

func TestInvalidationRacesWithReads(t *testing.T) {
	c := newCluster(t, 2, "--settle", "5ms")
	f := c.put(2 * mb)
	ctx, stop := context.WithTimeout(t.Context(), *raceTime)
	defer stop()
	var group errgroup.Group
	repeat := func(step func() error) {
		group.Go(func() (err error) {
			for err == nil && ctx.Err() == nil {
				err = step()
			}
			return err
		})
	}

	// The version changes all the time and the bytes never do, so every read can be checked.
	onServer := open(t, c.Path(f.name), os.O_WRONLY)
	repeat(func() error {
		time.Sleep(20 * time.Millisecond)
		_, err := onServer.WriteAt(f.At(0, page), 0)
		return err
	})
	for _, n := range c.Nodes {
		path := n.Mesh(f.name)
		held, mapping := open(t, path, os.O_RDONLY), mapFile(t, path, f.Size)
		repeat(func() error { return f.Verify(path) })
		repeat(func() error { return f.VerifyAt(held, 0, int(f.Size)) })
		repeat(func() error { return checkMapping(f.Content, mapping) })
		repeat(func() error { return content.Evict(path) })
	}
	<-ctx.Done()
	finish(t, group.Wait)
	fetched := c.total(c.Nodes, func(s lab.Status) int64 { return s.Bytes.Origin + s.Bytes.Peer })
	must(t, atLeast("times that the file was fetched", fetched/f.Size, 5))
}

func TestSilentServerMakesCallersWait(t *testing.T) {
	need(t, "nft")
	const callers = 600
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	local := file{filepath.Join(c.addLocalMount(n), "file"), newFile(mb).Content}
	must(t, errors.Join(local.Write(local.name), n.Agent.Start()))
	// A directory each, since the kernel may let only one lookup at a time into a directory.
	var files []file
	for range callers + 1 {
		f := newFile(page)
		must(t, os.Mkdir(c.Path(f.name), 0o755))
		f.name += "/file"
		must(t, c.Put(f.name, f.Content))
		files = append(files, f)
	}

	must(t, n.Drop(network.Cut(c.Server.Host)))
	first := c.startReader(n, files[0])
	first.awaitBlocked(t, 1)
	patient := c.startReader(n, files[1:callers]...)
	patient.awaitBlocked(t, callers-1)
	last := c.startReader(n, files[callers])
	last.awaitBlocked(t, 1)

	finish(t, func() error { return local.Verify(local.name) })
	// The first caller's request is with the origin, and the last one's is still waiting for its turn.
	for _, victim := range []job{first, last} {
		victim.Kill()
		must(t, is("a killed caller has exited", victim.Exited(), true))
	}
	threads := procStatus(t, c.status(n).PID, "Threads")
	t.Logf("%d threads for %d callers", threads, callers)
	must(t, errors.Join(within("threads", threads, 1, callers/2), is("the waiting callers have exited", patient.Exited(), false)))

	must(t, n.Heal())
	patient.succeed(t)
}

func TestLargeTreeCostsLittleMemory(t *testing.T) {
	const filesEach, perInode, slack = 1000, 512, 32 * mb
	c := newCluster(t, 1)
	n, dirs := c.Nodes[0], *treeFiles/filesEach
	makeTree(t, c.Path("tree"), dirs, filesEach)
	idle := c.status(n)
	before := residentMemory(t, idle.PID)

	// The second walk must fit in the memory that the first gave back.
	for range 2 {
		start := time.Now()
		for d := range dirs {
			found := c.start(n, exec.Command("find", n.Mesh(fmt.Sprintf("tree/dir-%d", d)), "-size", "0", "-type", "f")).succeed(t)
			must(t, is("files found", strings.Count(found, "\n"), filesEach))
		}
		inodes, growth := c.status(n).Inodes, residentMemory(t, idle.PID)-before
		t.Logf("%d inodes in %v; memory grew by %d bytes for each", inodes, time.Since(start), growth/inodes)
		must(t, errors.Join(atLeast("inodes", inodes, int64(dirs*filesEach)), within("growth of memory", growth, 0, slack+perInode*inodes)))

		forgetInodes(t, n.Agent.At)
		c.await(n, func(s lab.Status) error { return within("inodes", s.Inodes, 0, idle.Inodes+10) })
	}
}

// forgetInodes has the kernel drop one mount's unused dentries, as it does at every remount.
func forgetInodes(t testing.TB, mountPoint string) {
	t.Helper()
	fs, err := unix.Fspick(unix.AT_FDCWD, mountPoint, unix.FSPICK_CLOEXEC)
	must(t, err)
	defer unix.Close(fs)
	must(t, unix.FsconfigReconfigure(fs))
}
