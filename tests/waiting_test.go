package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// mountLate stands for an NFS mount that comes after the agent.
func mountLate(t *testing.T, n *lab.Node, dir string) {
	t.Helper()
	must(t, syscall.Mount(n.Origin, dir, "", syscall.MS_BIND, ""))
	t.Cleanup(func() {
		must(t, n.Agent.Stop())
		eventually(t, func() error { return errors.Join(mounts(dir, 1), covers(n.Dir, 0)) })
		eventually(t, func() error { return syscall.Unmount(dir, 0) })
	})
}

// covers checks the number of pagemesh's mounts at and below a directory.
func covers(dir string, want int) error {
	found, err := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) {
		skip, _ = mountinfo.PrefixFilter(dir)(i)
		return skip || i.FSType != "fuse.pagemesh", false
	})
	return errors.Join(err, is("pagemesh's mounts in "+dir, len(found), want))
}

// awaitServed returns once a new file of the export's comes through the agent at a path.
func (c cluster) awaitServed(n *lab.Node, at, below string) {
	c.t.Helper()
	eventually(c.t, func() error {
		f, before := newFile(mb), c.status(n).Bytes.Origin
		must(c.t, c.Put(filepath.Join(below, f.name), f.Content))
		return errors.Join(f.Verify(filepath.Join(at, f.name)), atLeast("bytes through the agent", c.status(n).Bytes.Origin-before, f.Size))
	})
}

func TestAgentWaitsForItsOrigin(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	late := c.addLocalMount(n)
	must(t, says(c.diagnose(n)["origin"], "failure", late, "not mounted yet"))
	must(t, errors.Join(n.Agent.Start(), mounts(late, 0)))
	c.awaitLog(n, "waiting", late)
	c.read(c.put(mb), n)
	for _, replace := range []func() error{n.Agent.Restart, n.Agent.KillWorker} {
		must(t, errors.Join(replace(), mounts(late, 0), says(c.ask(n, "status"), "waiting", late, "empty")))
	}
	must(t, says(c.diagnose(n)["origin"], "failure", "waiting", late))
	c.fails(n, c.command(n, "mount", late+",export=local-n1"), "waiting")

	c.ask(n, "unmount", late)
	must(t, errors.Join(is("the missing word", missingWord(c.ask(n, "status"), []string{"waiting"}), "waiting"), n.Agent.Restart()))

	mountLate(t, n, late)
	c.awaitServed(n, late, "")
	eventually(t, func() error { return is("faults", c.diagnose(n)["origin"], "") })
	must(t, mounts(late, 2))
}

func TestAgentWaitsForWhatFstabNames(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	late, fstab := filepath.Join(n.Dir, "late"), filepath.Join(n.Dir, "fstab")
	must(t, errors.Join(os.MkdirAll(late+"/stray", 0o755), os.Mkdir(c.Path("sub"), 0o755)))
	replace(t, fstab, fmt.Sprintf("server:/export %s nfs nofail 0 0\n", late), 0o644)
	if _, err := os.Stat("/etc/fstab"); err != nil {
		t.Skip("there is no /etc/fstab to mount another over")
	}
	// The lab has a mount namespace of its own.
	must(t, syscall.Mount(fstab, "/etc/fstab", "", syscall.MS_BIND, ""))
	t.Cleanup(func() { must(t, syscall.Unmount("/etc/fstab", syscall.MNT_DETACH)) })

	n.Agent.Flags = append(n.Agent.Flags, "--mount", late+"/sub,export=late")
	must(t, errors.Join(n.Agent.Start(), says(c.ask(n, "status"), "waiting", "fstab")))
	c.fails(n, c.command(n, "mount", late+"/stray,export=stray"), "fstab")
	mountLate(t, n, late)
	c.awaitServed(n, late+"/sub", "sub")
}

func TestBuriedCoverIsRepaired(t *testing.T) {
	for _, way := range []struct{ name, origin, at, options string }{
		{"in place", "", "", ""},
		{"immutable", "", "", ",consistency=immutable"},
		{"from above", "sub", "", ""},
		{"at another path", "", "shown", ""},
	} {
		t.Run(way.name, func(t *testing.T) {
			c := newLab(t, lab.Options{Nodes: 1})
			n := c.Nodes[0]
			// A stray file makes the mount point look like a local directory that is meant to be shared.
			late := filepath.Join(n.Dir, "late")
			origin := filepath.Join(late, way.origin)
			at := origin
			if way.at != "" {
				at = filepath.Join(n.Dir, way.at)
			}
			must(t, errors.Join(os.MkdirAll(origin, 0o755), os.MkdirAll(at, 0o755), os.MkdirAll(c.Path(way.origin), 0o755)))
			replace(t, origin+"/stray", "stray", 0o644)
			f := newFile(mb)
			must(t, c.Put(filepath.Join(way.origin, f.name), f.Content))
			n.Agent.Flags = append(n.Agent.Flags, "--mount", origin+",export=late,at="+at+way.options)
			must(t, errors.Join(n.Agent.Start(), covers(at, 1), is("the stray file", readText(t, at+"/stray"), "stray")))
			must(t, is("the file is there early", exec.Command("test", "-e", filepath.Join(at, f.name)).Run() == nil, false))

			// doctor sees it for itself, while the supervisor cannot.
			must(t, n.Agent.Supervisor.Signal(syscall.SIGSTOP))
			mountLate(t, n, late)
			if way.at == "" {
				must(t, says(c.diagnose(n)["origin"], "failure", at, "not to the agent's"))
			}
			must(t, n.Agent.Supervisor.Signal(syscall.SIGCONT))

			c.awaitLog(n, "buried", at)
			eventually(t, func() error {
				return is("covers made", strings.Count(n.Agent.Log(), "covering an origin"), 3)
			})
			must(t, errors.Join(f.Verify(filepath.Join(at, f.name)), atLeast("bytes through the agent", c.status(n).Bytes.Origin, f.Size), covers(at, 1)))
		})
	}
}

func TestOrphanedWorkerRemovesABuriedCover(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	late := c.addLocalMount(n)
	replace(t, late+"/stray", "stray", 0o644)
	must(t, errors.Join(n.Agent.Start(), n.Agent.Supervisor.Signal(syscall.SIGSTOP)))
	mountLate(t, n, late)
	must(t, n.Agent.Supervisor.Signal(syscall.SIGKILL))
	n.Agent.Supervisor = nil
	eventually(t, func() error { return covers(n.Dir, 0) })
	f := c.put(mb)
	eventually(t, func() error { return f.Verify(filepath.Join(late, f.name)) })
}
