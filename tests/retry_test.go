package tests

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

// The open of a file whose size has changed takes two tries, and the kernel has no third.
func TestSecondTryOfAnOpenSurvives(t *testing.T) {
	if ranAside(t) {
		return
	}
	// Nothing shows how far an open has come. If it is slower than this, the fault strikes earlier, and must do no harm either.
	const step = 300 * time.Millisecond
	need(t, "nft")
	c := newCluster(t, 2)
	n, other := c.Nodes[0], c.Nodes[1]
	makeTree(t, c.Path("tree"), 1, 1)

	for name, fault := range map[string]func(goOn func() error) error{
		"a long wait": func(goOn func() error) error {
			time.Sleep(6 * time.Second) // longer than the agent waits for a caller that is gone
			return goOn()
		},
		"its worker": func(goOn func() error) error {
			if err := errors.Join(n.Drop(network.Cut(c.Server.Host)), goOn()); err != nil {
				return err
			}
			time.Sleep(step)
			return n.Agent.ReplaceWorker(func(s lab.Status) error { return errors.Join(syscall.Kill(s.PID, syscall.SIGKILL), n.Heal()) })
		},
	} {
		c.run(name, func(t *testing.T, c cluster) {
			f, next := c.put(mb), newFile(2*mb).Content
			c.read(f, n)
			must(t, c.Put(f.name, next))

			// The path leads through a frozen mount, which the first try passes on a lease. The second looks every name up.
			onward, err := filepath.Rel(other.Mesh("tree"), n.Mesh(f.name))
			must(t, err)
			stat(t, other.Mesh("tree"))
			thaw, err := other.Agent.Freeze()
			must(t, err)
			read := make(chan error, 1)
			go func() { read <- next.Verify(other.Mesh("tree") + "/" + onward) }()
			time.Sleep(step)
			must(t, fault(thaw))
			finish(t, func() error { return <-read })
		})
	}
}

// The first open fails between its tries, and the next by the same thread is no second try.
func TestLaterOpenIsNoSecondTry(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for i := range 5 {
		dir := fmt.Sprint("dir", i)
		must(t, errors.Join(os.Mkdir(n.Plain(dir), 0o755), os.WriteFile(n.Plain(dir+"/file"), []byte("old"), 0o644)))
		open(t, n.Mesh(dir), os.O_RDONLY) // so that it stays one inode
		readText(t, n.Mesh(dir+"/file"))
		must(t, errors.Join(os.WriteFile(n.Plain(dir+"/file"), []byte("longer"), 0o644), os.Link(n.Plain(dir+"/file"), n.Plain(dir+"/kept")), os.Rename(n.Plain(dir), n.Plain("away"))))
		_, err := os.ReadFile(n.Mesh(dir + "/file"))
		must(t, fails("the first open", err, unix.ENOENT))
		must(t, errors.Join(os.Rename(n.Plain("away"), n.Plain(dir)), os.WriteFile(n.Plain("new"), []byte("new"), 0o644), os.Rename(n.Plain("new"), n.Plain(dir+"/file"))))
		must(t, is("the file", readText(t, n.Mesh(dir+"/file")), "new"))
	}
}
