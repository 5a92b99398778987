package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// cachedOn checks that a node has all of a file in its page cache, or none.
func cachedOn(n *lab.Node, f file, all bool) error {
	resident, err := content.Resident(n.Mesh(f.name))
	if !all {
		return errors.Join(err, is("bytes of "+f.name+" on "+n.Name, resident, 0))
	}
	return errors.Join(err, atLeast("bytes of "+f.name+" on "+n.Name, resident, f.Size*19/20))
}

func TestWarmAndEvict(t *testing.T) {
	c := newCluster(t, 3)
	n := c.Nodes[0]
	must(t, os.MkdirAll(c.Path("tree/deep"), 0o755))
	public, secret := file{"tree/deep/a b,é", newFile(8 * mb).Content}, file{"tree/secret", newFile(mb).Content}
	must(t, errors.Join(
		c.Put(public.name, public.Content), c.Put(secret.name, secret.Content), os.Chmod(c.Path(secret.name), 0o600),
		os.Symlink("secret", c.Path("tree/link")), unix.Mkfifo(c.Path("tree/fifo"), 0o666), c.Settle(secret.name, settle),
	))
	list := filepath.Join(c.Dir, "list")
	replace(t, list, "\ufeff\r\n  "+n.Mesh(public.name)+" \r\n", 0o644)

	c.run("a user warms only what the user may read", func(t *testing.T, c cluster) {
		c.fails(n, asUser(c.command(n, "warm", n.Mesh("tree")), nobody), "8.0 MB in 1 file", "secret", "permission denied")
		must(t, errors.Join(cachedOn(n, public, true), cachedOn(n, secret, false)))
	})
	c.run("evict takes a list", func(t *testing.T, c cluster) {
		must(t, is("files", askJSON[struct{ Files int }](c, n, "evict", "--from", list).Files, 1))
		must(t, cachedOn(n, public, false))
	})

	// The nodes share one mount table here, so each has a path of its own.
	other := c.Nodes[1]
	c.run("another node warms as the named user", func(t *testing.T, c cluster) {
		c.fails(n, c.command(n, "warm", "--nodes", "n[2]", "--user", "nobody", other.Mesh("tree")), "8.0 MB in 1 file", "n2: ", "secret", "permission denied")
		must(t, errors.Join(cachedOn(other, public, true), cachedOn(other, secret, false)))
	})
	c.run("several nodes evict", func(t *testing.T, c cluster) {
		must(t, says(c.ask(n, "evict", "--nodes", "n[1-3]", other.Mesh("tree")), "6 files over 3 nodes"))
		must(t, cachedOn(other, public, false))
	})
	c.run("only root may use other nodes, and only members", func(t *testing.T, c cluster) {
		c.fails(n, asUser(c.command(n, "warm", "--nodes", "n2", other.Mesh("tree")), nobody), "root")
		c.fails(n, c.command(n, "warm", "--nodes", "n[2-4]", other.Mesh("tree")), `"n4" is not a member`)
		c.fails(n, c.command(n, "warm", "--nodes", "n2", "/etc/passwd"), "not on a pagemesh mount")
		must(t, cachedOn(other, public, false))
	})
	c.run("the example prolog warms a job's inputs", func(t *testing.T, c cluster) {
		replace(t, c.Path("tree/.pagemesh-warm"), "deep\nsecret\n", 0o644)
		prolog := exec.Command("../packaging/slurm-prolog.sh")
		id := strconv.Itoa(nobody)
		prolog.Env = []string{"PATH=" + c.Dir + ":" + os.Getenv("PATH"), "SLURM_JOB_UID=" + id, "SLURM_JOB_GID=" + id, "SLURM_JOB_WORK_DIR=" + n.Mesh("tree")}
		c.start(n, prolog).succeed(t)
		must(t, errors.Join(cachedOn(n, public, true), cachedOn(n, secret, false)))
	})
}

func TestWarmOutlivesOneOfItsNodes(t *testing.T) {
	if ranAside(t) {
		return
	}
	c := newLab(t, lab.Options{Nodes: 3})
	must(t, lab.StartAgents(c.Nodes))
	n, leaver := c.Nodes[0], c.Nodes[2]
	f := c.put(4 * mb)
	// Both jobs read through the second node's mount, and wait for as long as that is frozen.
	thaw, err := c.Nodes[1].Agent.Freeze()
	must(t, err)
	j := c.start(n, c.command(n, "warm", "--nodes", "n1,n3", c.Nodes[1].Mesh(f.name)))
	eventually(t, func() error { return is("the leaver's processes", len(leaver.Agent.Processes()), 4) })
	must(t, errors.Join(leaver.Agent.Stop(), thaw()))
	if j.Wait() == nil {
		t.Error("warm has not reported the node that left")
	}
	must(t, says(j.output(), "4.0 MB in 1 file", "n3: ", "not a member"))
}

func TestMountAndUnmount(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	dir := filepath.Join(n.Dir, "a b,名")
	local := file{filepath.Join(dir, "file"), newFile(mb).Content}
	must(t, errors.Join(os.Mkdir(dir, 0o755), local.Write(local.name)))

	c.fails(n, c.command(n, "mount", dir), "not on NFS")
	c.fails(n, c.command(n, "mount", n.Agent.RunDir+",export=x"), "run directory")
	c.fails(n, asUser(c.command(n, "mount", dir+",export=local"), nobody), "root")
	for range 2 {
		c.ask(n, "mount", dir+",export=local")
		must(t, errors.Join(mounts(dir, 1), local.Verify(local.name)))
	}
	must(t, errors.Join(n.Agent.Restart(), n.Agent.KillWorker(), mounts(dir, 1)))
	c.read(c.put(mb), n)

	inside := open(t, local.name, os.O_RDONLY)
	must(t, says(c.ask(n, "unmount", dir), "until they leave"))
	must(t, errors.Join(mounts(dir, 0), local.VerifyAt(inside, 0, mb), inside.Close()))
	c.fails(n, c.command(n, "unmount", dir), "no mount")

	// The config's own mount comes back with a restart.
	c.ask(n, "unmount", n.Agent.At)
	must(t, mounts(n.Agent.At, 0))
	must(t, errors.Join(n.Agent.Restart(), mounts(n.Agent.At, 1), mounts(dir, 0)))
}

func (c cluster) setting(n *lab.Node, name string) string {
	c.t.Helper()
	return askJSON[[]struct{ Value string }](c, n, "tune", "get", name)[0].Value
}

func TestTune(t *testing.T) {
	c := newCluster(t, 2, "--read-ahead", "1 MiB")
	holder, reader := c.Nodes[0], c.Nodes[1]
	readAhead := func() string {
		device := stat(t, reader.Agent.At).Dev
		return strings.TrimSpace(readText(t, fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(device), unix.Minor(device))))
	}
	// fromServer returns the percentage of a file that the server sends the reader, though the holder has it.
	fromServer := func(c cluster) int64 {
		f := c.put(32 * mb)
		c.read(f, holder)
		server := c.traffic(c.Server.Host)
		c.read(f, reader)
		return 100 * server().Sent / f.Size
	}

	c.run("a change lasts through a crash, and not through a restart", func(t *testing.T, c cluster) {
		c.ask(reader, "tune", "set", "read-ahead", "4", "MiB")
		must(t, errors.Join(is("read-ahead", readAhead(), "4096"), reader.Agent.KillWorker(), is("the setting", c.setting(reader, "read-ahead"), "4MiB")))
		must(t, says(c.ask(holder, "tune", "--cluster"), "read-ahead = 1MiB on n1; 4MiB on n2", "Default 2MiB", "0 to 64MiB", "info on 2 nodes"))
		must(t, reader.Agent.Restart())
		eventually(t, func() error { return is("read-ahead", readAhead(), "1024") })
		c.awaitSharing(holder, reader)
	})
	c.run("a user may look, but not change", func(t *testing.T, c cluster) {
		c.start(reader, asUser(c.command(reader, "tune", "list"), nobody)).succeed(t)
		c.fails(reader, asUser(c.command(reader, "tune", "set", "--cluster", "log-level=debug"), nobody), "root")
		must(t, is("the level", c.setting(holder, "log-level"), "info"))
	})
	c.run("the origin gets its share", func(t *testing.T, c cluster) {
		c.ask(holder, "tune", "set", "--cluster", "origin-share=50%")
		must(t, within("percent from the server", fromServer(c), 25, 75))
		c.ask(holder, "tune", "set", "--cluster", "origin-share=0")
	})
	c.run("a holder keeps to its cap", func(t *testing.T, c cluster) {
		c.ask(holder, "tune", "set", "serve-rate", "10 kB/s")
		must(t, within("percent from the server", fromServer(c), 90, 110))
		c.ask(holder, "tune", "set", "serve-rate", "0")
		must(t, within("percent from the server", fromServer(c), 0, 5))
	})
	c.run("the log level applies at once", func(t *testing.T, c cluster) {
		c.ask(holder, "tune", "set", "log-level=error")
		before := holder.Agent.Log()
		c.ask(holder, "tune", "set", "discard-batch=10", "discard-delay=1s", "silence-timeout=2s", "stall-timeout=10s")
		must(t, errors.Join(holder.Agent.KillWorker(), says(holder.Agent.Log(), "the worker has died")))
		must(t, is("lines below the level", strings.Contains(strings.TrimPrefix(holder.Agent.Log(), before), "level=INFO"), false))
	})
}
