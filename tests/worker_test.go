package tests

import (
	"errors"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

// A holding is something that a job has when its worker ends. It returns the check to run afterwards.
type holding func(c cluster, n *lab.Node) func(*testing.T)

var holdings = map[string]holding{
	"an open file": func(c cluster, n *lab.Node) func(*testing.T) {
		f := c.put(4 * mb)
		opened := open(c.t, n.Mesh(f.name), os.O_RDONLY)
		return func(t *testing.T) { must(t, errors.Join(f.VerifyAt(opened, 0, int(f.Size)), opened.Close())) }
	},

	"an open file that was renamed": func(c cluster, n *lab.Node) func(*testing.T) {
		f := c.put(mb)
		opened := open(c.t, n.Mesh(f.name), os.O_RDONLY)
		must(c.t, os.Rename(n.Mesh(f.name), n.Mesh(f.name+".moved")))
		return func(t *testing.T) { must(t, f.VerifyAt(opened, 0, int(f.Size))) }
	},

	"an open file that was unlinked": func(c cluster, n *lab.Node) func(*testing.T) {
		f := c.put(mb)
		opened := open(c.t, n.Mesh(f.name), os.O_RDONLY)
		must(c.t, os.Remove(n.Mesh(f.name)))
		return func(t *testing.T) {
			_, err := opened.Stat()
			must(t, errors.Join(err, f.VerifyAt(opened, 0, int(f.Size)), opened.Close()))
			eventually(t, func() error { return is("hidden files", countMatches(t, c.Path(".nfs*")), 0) })
		}
	},

	"a file that is half written": func(c cluster, n *lab.Node) func(*testing.T) {
		f := newFile(2 * mb)
		opened := open(c.t, n.Mesh(f.name), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
		_, err := opened.Write(f.At(0, mb))
		must(c.t, err)
		return func(t *testing.T) {
			_, err := opened.Write(f.At(mb, mb))
			must(t, errors.Join(err, opened.Close(), f.Verify(c.Path(f.name))))
		}
	},

	"a listing that is half read": func(c cluster, n *lab.Node) func(*testing.T) {
		const entries = 1000
		name := newFile(0).name
		makeTree(c.t, c.Path(name), 1, entries)
		dir := open(c.t, n.Mesh(name+"/dir-0"), os.O_RDONLY)
		first, err := dir.Readdirnames(10)
		must(c.t, err)
		return func(t *testing.T) {
			rest, err := dir.Readdirnames(0)
			all := slices.Sorted(slices.Values(append(first, rest...)))
			must(t, errors.Join(err, is("entries", len(all), entries), is("distinct entries", len(slices.Compact(all)), entries)))
		}
	},

	"a working directory": func(c cluster, n *lab.Node) func(*testing.T) {
		name := newFile(0).name
		makeTree(c.t, c.Path(name), 1, 1)
		shell := exec.Command("sh", "-ec", "read go; ls; cat file-0; /bin/pwd -P")
		shell.Dir = n.Mesh(name + "/dir-0")
		input, err := shell.StdinPipe()
		must(c.t, err)
		j := c.start(n, shell)
		return func(t *testing.T) {
			_, err := input.Write([]byte("\n"))
			must(t, errors.Join(err, is("output", j.succeed(t), "file-0\n"+shell.Dir+"\n")))
		}
	},

	"a mapping": func(c cluster, n *lab.Node) func(*testing.T) {
		f := c.put(4 * mb)
		mapping := mapFile(c.t, n.Mesh(f.name), f.Size)
		return func(t *testing.T) { must(t, checkMapping(f.Content, mapping)) }
	},

	"a record lock": lockHolding(func(fd uintptr) error {
		return unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 10})
	}),

	"a flock": lockHolding(func(fd uintptr) error { return unix.Flock(int(fd), unix.LOCK_EX|unix.LOCK_NB) }),

	"cached pages": func(c cluster, n *lab.Node) func(*testing.T) {
		f := c.put(8 * mb)
		c.read(f, n)
		return func(t *testing.T) {
			link := c.traffic(n.Host)
			must(t, f.Verify(n.Mesh(f.name)))
			must(t, within("bytes received", link().Received, 0, f.Size/20))
			// Whether or not the node still offers them, its peers must get the right bytes.
			must(t, f.Verify(c.Nodes[1].Mesh(f.name)))
		}
	},

	"cached pages of a file that then changes": func(c cluster, n *lab.Node) func(*testing.T) {
		f := c.put(mb)
		c.read(f, n)
		next := newFile(f.Size).Content
		must(c.t, c.Put(f.name, next))
		return func(t *testing.T) { must(t, next.Verify(n.Mesh(f.name))) }
	},
}

// lockHolding checks that a lock still excludes others, at the origin too, until its file is closed.
func lockHolding(lock func(fd uintptr) error) holding {
	return func(c cluster, n *lab.Node) func(*testing.T) {
		f := c.put(page)
		owner := open(c.t, n.Mesh(f.name), os.O_RDWR)
		must(c.t, lock(owner.Fd()))
		return func(t *testing.T) {
			rival := open(t, n.Mesh(f.name), os.O_RDWR)
			must(t, is[error]("locking through the agent", lock(rival.Fd()), syscall.EAGAIN))
			must(t, is[error]("locking the origin", lock(open(t, n.Plain(f.name), os.O_RDWR).Fd()), syscall.EAGAIN))
			must(t, owner.Close())
			eventually(t, func() error { return lock(rival.Fd()) })
		}
	}
}

func TestJobsKeepWhatTheyHold(t *testing.T) {
	for how, end := range map[string]func(*lab.Agent) error{"kill -9": (*lab.Agent).KillWorker, "restart": (*lab.Agent).Restart} {
		t.Run(how, func(t *testing.T) {
			c := newCluster(t, 2)
			n := c.Nodes[0]
			checks := map[string]func(*testing.T){}
			for name, hold := range holdings {
				checks[name] = hold(c, n)
			}
			// Twice: the second worker has to pass on what it inherited.
			for range 2 {
				start := time.Now()
				must(t, end(&n.Agent))
				t.Logf("a new worker answered after %v", time.Since(start))
			}
			for name, check := range checks {
				t.Run(name, check)
			}
		})
	}
}

func TestReadInFlightSurvivesItsWorker(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1, Rate: 100 * network.Mbit})
	must(t, lab.StartAgents(c.Nodes))
	n, f := c.Nodes[0], c.put(24*mb)
	link := c.traffic(n.Host)
	reader := c.startReader(n, f)
	eventually(t, func() error { return atLeast("bytes received", link().Received, 2*mb) })

	must(t, n.Agent.KillWorker())
	reader.succeed(t)
	c.read(f, n)
}
