package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// newClusterIn is newCluster with a consistency mode for each node.
func newClusterIn(t *testing.T, modes ...string) cluster {
	t.Helper()
	c := newLab(t, lab.Options{Nodes: len(modes)})
	for i, n := range c.Nodes {
		n.Agent.MountOptions = []string{"consistency=" + modes[i]}
	}
	must(t, lab.StartAgents(c.Nodes))
	return c
}

// putIn writes files into a new directory on the server.
func (c cluster) putIn(dir string, count int, size int64) (files []file) {
	c.t.Helper()
	must(c.t, os.MkdirAll(c.Path(dir), 0o755))
	for i := range count {
		f := newFile(size)
		f.name = fmt.Sprintf("%s/f%04d", dir, i)
		must(c.t, c.Put(f.name, f.Content))
		files = append(files, f)
	}
	must(c.t, c.Settle(files[count-1].name, settle))
	return files
}

// requests returns what the server has been asked since the call, each time that it is called.
func (c cluster) requests() func() lab.Requests {
	read := func() lab.Requests {
		now, err := c.Requests()
		must(c.t, err)
		return now
	}
	start := read()
	return func() lab.Requests { return read().Since(start) }
}

// rewrite gives a file new contents of the same size, by a path.
func (c cluster) rewrite(f *file, path string) {
	c.t.Helper()
	f.Seed = lastSeed.Add(1)
	must(c.t, f.Write(path))
}

func fails(what string, err error, want unix.Errno) error {
	if !errors.Is(err, want) {
		return fmt.Errorf("%s: got %v, want %v", what, err, want) //nolint:errorlint // it may be nil
	}
	return nil
}

// useTree does what a program that starts from a tree does.
func useTree(n *lab.Node, dir string, files []file) error {
	entries, err := os.ReadDir(n.Mesh(dir))
	errs := []error{err, is("entries", len(entries), len(files)+1), unix.Access(n.Mesh(dir), unix.X_OK)}
	for i, f := range files {
		errs = append(errs, f.Verify(n.Mesh(f.name)), fails("an absent name", unix.Lstat(n.Mesh(fmt.Sprint(dir, "/absent", i)), new(unix.Stat_t)), unix.ENOENT))
	}
	return errors.Join(append(errs, files[0].Verify(n.Mesh(dir+"/link")))...)
}

func TestCrowdAsksTheServerOnce(t *testing.T) {
	for _, mode := range []string{"immutable", "lease:5m"} {
		t.Run(mode, func(t *testing.T) {
			c := newClusterIn(t, mode, mode, mode, mode)
			const dir, count = "lib/pkg", 40
			files := c.putIn(dir, count, 9000)
			must(t, os.Symlink("f0000", c.Path(dir+"/link")))
			start := func() error { return lab.Each(c.Nodes, func(n *lab.Node) error { return useTree(n, dir, files) }) }

			requests := c.requests()
			finish(t, start)
			t.Log("a cold crowd:", requests())
			// An open, a read and a look at the version for each file, and a few for the directories.
			must(t, errors.Join(within("requests", requests().Total(), count, 4*count+40), within("reads", requests()["READ"], count, count+4)))

			for _, f := range files {
				for _, n := range c.Nodes {
					c.pin(f, n)
				}
			}
			time.Sleep(time.Second) // past the kernel's own lease
			requests = c.requests()
			finish(t, start)
			must(t, is("requests of a warm crowd", fmt.Sprint(requests()), fmt.Sprint(lab.Requests{})))
			var fromPeers int64
			for _, n := range c.Nodes {
				fromPeers += askJSON[metadataStatus](c, n, "status").Metadata.Peer
			}
			must(t, atLeast("answers from peers", fromPeers, 3*count))
		})
	}
}

type metadataStatus struct {
	Metadata struct{ Cached, Peer, Origin, Bytes int64 }
}

func TestLease(t *testing.T) {
	c := newClusterIn(t, "lease:1h", "lease:1h", "close-to-open", "lease:1s")
	a, b, plain, short := c.Nodes[0], c.Nodes[1], c.Nodes[2], c.Nodes[3]
	// The lease hides what is made on the server after the first look.
	for _, dir := range strings.Fields("told-by-n1 told-by-n3 log open mixed0 mixed1 mixed2 mixed3 mixed4 mixed5") {
		must(t, os.Mkdir(c.Path(dir), 0o755))
	}

	c.run("changes through pagemesh are announced, from any mode", func(t *testing.T, c cluster) {
		for _, writer := range []*lab.Node{a, plain} {
			dir := "told-by-" + writer.Name
			files := c.putIn(dir, 3, 20_000)
			for _, f := range files {
				c.read(f, a, b)
			}
			must(t, fails("before", unix.Access(b.Mesh(dir+"/new"), 0), unix.ENOENT))
			files[0].Size += 777
			c.rewrite(&files[0], writer.Mesh(files[0].name))
			must(t, errors.Join(os.Rename(writer.Mesh(files[1].name), writer.Mesh(dir+"/new")), os.Chmod(writer.Mesh(files[2].name), 0o600)))
			must(t, files[0].Verify(writer.Mesh(files[0].name)))
			eventually(t, func() error {
				return errors.Join(files[0].Verify(b.Mesh(files[0].name)), files[1].Verify(b.Mesh(dir+"/new")),
					fails("the old name", unix.Access(b.Mesh(files[1].name), 0), unix.ENOENT), is("mode", stat(t, b.Mesh(files[2].name)).Mode&0o777, 0o600))
			})
		}
	})
	c.run("a log shows without being closed", func(t *testing.T, c cluster) {
		f := c.putIn("log", 1, 10)[0]
		c.read(f, b)
		log := open(t, a.Mesh(f.name), os.O_WRONLY|os.O_APPEND)
		_, err := log.Write(content.Content{Seed: f.Seed}.At(10, 90))
		must(t, err)
		f.Size = 100
		eventually(t, func() error { return f.Verify(b.Mesh(f.name)) })
	})
	c.run("a node takes nothing older than its own lease", func(t *testing.T, c cluster) {
		// Several directories, so that the short lease is below a long one in some tree.
		var files []file
		for i := range 6 {
			files = append(files, c.putIn(fmt.Sprint("mixed", i), 1, 5000)...)
			c.read(files[i], a, b, plain)
		}
		for i := range files {
			c.rewrite(&files[i], c.Path(files[i].name))
			c.read(files[i], plain)
		}
		time.Sleep(time.Second)
		for _, f := range files {
			c.read(f, short)
		}
	})
	c.run("an open file outlasts its name, its rights and its worker", func(t *testing.T, c cluster) {
		files := c.putIn("open", 3, mb)
		var opened []*os.File
		for _, f := range files {
			opened = append(opened, open(t, a.Mesh(f.name), os.O_RDONLY))
		}
		must(t, errors.Join(os.Remove(a.Mesh(files[0].name)), os.Rename(a.Mesh(files[1].name), a.Mesh("open/moved"))))
		must(t, a.Agent.KillWorker())
		for i, f := range files {
			must(t, f.VerifyAt(opened[i], 0, mb))
		}
	})
}

func TestImmutable(t *testing.T) {
	c := newClusterIn(t, "immutable", "immutable")
	a, b := c.Nodes[0], c.Nodes[1]
	files := c.putIn("tree", 3, mb)
	cached, uncached, opened := files[0], files[1], files[2]
	c.pin(cached, a)
	reader := open(t, a.Mesh(opened.name), os.O_RDONLY)

	path := a.Mesh(cached.name)
	_, openErr := content.Open(path, os.O_WRONLY)
	_, createErr := content.Open(a.Mesh("tree/new"), os.O_WRONLY|os.O_CREATE)
	for what, err := range map[string]error{
		"open": openErr, "create": createErr, "unlink": os.Remove(path), "rename": os.Rename(path, path+"2"), "chmod": os.Chmod(path, 0),
		"truncate": os.Truncate(path, 0), "mkdir": os.Mkdir(path+"d", 0o755), "link": os.Link(path, path+"2"), "symlink": os.Symlink("x", path+"2"),
		"access": unix.Access(path, unix.W_OK), "setxattr": unix.Setxattr(path, "user.a", nil, 0),
	} {
		must(t, fails(what, err, unix.EROFS))
	}

	for i := range files {
		c.rewrite(&files[i], c.Path(files[i].name))
	}
	must(t, os.WriteFile(c.Path("tree/new"), nil, 0o644))
	time.Sleep(time.Second) // past the kernel's own lease
	c.read(cached, a, b)
	must(t, errors.Join(
		fails("a new name", unix.Access(b.Mesh("tree/new"), 0), unix.ENOENT),
		fails("a changed file that nobody has", uncached.Verify(b.Mesh(uncached.name)), unix.ESTALE),
		fails("a changed file that is open", opened.VerifyAt(reader, 0, page), unix.ESTALE),
	))

	c.fails(a, asUser(c.command(a, "refresh", a.Mesh("tree")), nobody), "only root")
	must(t, says(c.ask(a, "refresh", a.Mesh("tree")), "2 nodes"))
	for _, f := range files {
		c.read(f, a, b)
	}
	must(t, unix.Access(b.Mesh("tree/new"), 0))
}

// The open has had the kernel drop the old pages. The next worker cannot know that it has, and so knows no version.
func TestImmutableMappingSurvivesAKillJustAfterItsOpen(t *testing.T) {
	c := newClusterIn(t, "immutable")
	n, f := c.Nodes[0], c.put(mb)
	c.read(f, n)
	c.rewrite(&f, c.Path(f.name))
	c.ask(n, "refresh", n.Mesh(f.name))
	worker := c.status(n).PID // now, because each command that starts closes our files once
	mapping, err := unix.Mmap(int(open(t, n.Mesh(f.name), os.O_RDONLY).Fd()), 0, mb, unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Munmap(mapping)) })
	must(t, unix.Kill(worker, unix.SIGKILL))
	finish(t, func() error { return checkMapping(f.Content, mapping) })
}

func TestStrict(t *testing.T) {
	c := newClusterIn(t, "strict", "strict")
	a, b := c.Nodes[0], c.Nodes[1]
	f := c.put(3 * block)
	reader, writer := open(t, a.Mesh(f.name), os.O_RDONLY), open(t, b.Mesh(f.name), os.O_WRONLY)
	for range 20 {
		must(t, f.VerifyAt(reader, 0, int(f.Size)))
		f.Seed, f.Size = lastSeed.Add(1), f.Size+100
		_, err := writer.WriteAt(f.At(0, int(f.Size)), 0)
		must(t, err)
	}
	must(t, is("size", stat(t, a.Mesh(f.name)).Size, f.Size))
	must(t, checkMapping(f.Content, mapFile(t, a.Mesh(f.name), f.Size)))
}

func TestSharedAnswersKeepPermissions(t *testing.T) {
	c := newClusterIn(t, "lease:1h", "immutable")
	const owner, other, group = 1001, 1002, 2000
	public, private, grouped, hidden := c.putIn("p", 3, 100)[0].name, "p/f0001", "p/f0002", c.putIn("p/closed", 1, 100)[0].name
	must(t, errors.Join(
		os.Chown(c.Path(private), owner, owner), os.Chmod(c.Path(private), 0o600), os.Chown(c.Path(grouped), 0, group), os.Chmod(c.Path(grouped), 0o640),
		os.Chown(c.Path("p/closed"), owner, owner), os.Chmod(c.Path("p/closed"), 0o700), os.Chmod(c.Path(public), 0o744)))
	for _, n := range append(c.Nodes, c.Nodes...) {
		may := func(program, name string, uid uint32, groups ...uint32) bool {
			return asUser(exec.Command(program, n.Mesh(name)), uid, groups...).Run() == nil
		}
		for _, name := range []string{public, private, hidden} {
			must(t, errors.Join(is("the owner reads "+name, may("cat", name, owner), true), is("another reads "+name, may("cat", name, other), name == public)))
		}
		must(t, errors.Join(
			is("with the group", may("cat", grouped, other, group), true), is("without it", may("cat", grouped, other), false),
			is("the owner lists", may("ls", "p/closed", owner), true), is("another lists", may("ls", "p/closed", other), false),
			is("another looks up", may("stat", hidden, other), false), fails("another runs", asUser(exec.Command(n.Mesh(public)), other).Run(), unix.EACCES),
		))
	}
}

func TestPolicyCommands(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	a, b := c.Nodes[0], c.Nodes[1]
	f := c.putIn("sw/env/lib", 1, 100)[0]
	config := filepath.Join(c.Dir, "rules.toml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "[[rule]]\npath = %q\nconsistency = 'immutable'\n[[rule]]\npath = '**/*.log'\nconsistency = 'strict'\n", a.Mesh("sw/*")), 0o644))
	a.Agent.Flags, a.Agent.MountOptions = append(a.Agent.Flags, "--config", config), []string{"consistency=lease:90s"}
	must(t, lab.StartAgents(c.Nodes))
	shows := func(n *lab.Node, name string, words ...string) error {
		return says(c.ask(n, "policy", "show", n.Mesh(name)), words...)
	}
	must(t, errors.Join(
		shows(a, "sw", "lease:1m30s", "mount"), shows(a, f.name, "immutable", "rule", "sw/*"), shows(a, "sw/env/a.log", "strict"), shows(b, f.name, "close-to-open", "default"),
		fails("a write under the rule", f.Write(a.Mesh(f.name)), unix.EROFS), f.Write(a.Mesh("beside"))))
	c.read(f, a)

	// A tree that is opened for an update, and closed again, shows the update.
	c.ask(a, "policy", "set", a.Mesh("sw/env"), "close-to-open")
	c.rewrite(&f, a.Mesh(f.name))
	must(t, says(c.ask(a, "policy", "unset", a.Mesh("sw/env")), "immutable"))
	c.read(f, a)

	must(t, says(c.ask(b, "policy", "set", b.Mesh("beside"), "immutable", "--cluster"), "immutable"))
	must(t, errors.Join(a.Agent.KillWorker(), b.Agent.Restart()))
	for _, n := range c.Nodes {
		verdict := askJSON[struct{ Consistency, Source, By string }](c, n, "policy", "show", n.Mesh("beside"))
		must(t, errors.Join(is("verdict", fmt.Sprint(verdict), "{immutable command "+n.Mesh("beside")+"}"), fails("a write", f.Write(n.Mesh("beside")), unix.EROFS)))
	}
	c.fails(a, c.command(a, "policy", "show", c.Dir), "in no mount")
	c.fails(a, asUser(c.command(a, "policy", "set", a.Mesh("sw"), "strict"), nobody), "only root")
}

func TestHugeDirectoryKeepsTheCacheBounded(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1}, "--metadata-cache", "8MiB")
	n := c.Nodes[0]
	n.Agent.MountOptions = []string{"consistency=immutable"}
	must(t, errors.Join(lab.StartAgents(c.Nodes), os.Mkdir(c.Path("huge"), 0o755), os.Mkdir(c.Path("small"), 0o755)))
	const count = 20_000 // more than a shared listing may have
	for i := range count {
		must(t, unix.Mknod(c.Path(fmt.Sprint("huge/", i)), unix.S_IFREG|0o644, 0))
	}
	entries, err := os.ReadDir(n.Mesh("huge"))
	must(t, errors.Join(err, is("entries", len(entries), count), unix.Access(n.Mesh("huge/19999"), 0)))
	long := strings.Repeat("x", 240)
	for i := range 10_000 {
		must(t, fails("an absent name", unix.Lstat(n.Mesh(fmt.Sprint("huge/", long, i)), new(unix.Stat_t)), unix.ENOENT))
	}
	must(t, within("bytes of metadata", askJSON[metadataStatus](c, n, "status").Metadata.Bytes, 7<<20, 8<<20))
}
