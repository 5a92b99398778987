package tests

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

func TestStuckSubmountHoldsUpOnlyThoseInIt(t *testing.T) {
	need(t, "nft")
	const callers = 70
	c := newLab(t, lab.Options{Nodes: 2})
	n, other := c.Nodes[0], c.Nodes[1]
	must(t, errors.Join(os.MkdirAll(n.Plain("parent/below"), 0o755), unix.Mount(other.Origin, n.Plain("parent/below"), "", unix.MS_BIND, "")))
	t.Cleanup(func() { must(t, unix.Unmount(n.Plain("parent/below"), unix.MNT_DETACH)) })
	must(t, lab.StartAgents(c.Nodes[:1]))
	files, big, healthy := c.putMany(callers, page), c.put(400*mb), c.put(8*mb)
	for i := range files {
		files[i].name = "parent/below/" + files[i].name
	}
	stream := open(t, n.Mesh("parent/below/"+big.name), os.O_RDONLY)
	must(t, other.Drop(network.Cut(c.Server.Host)))
	t.Cleanup(func() { must(t, other.Heal()) })
	// Reading ahead takes more than all the buffers, and the callers more than all the threads.
	for offset := int64(0); offset < big.Size; offset += mb {
		must(t, unix.Fadvise(int(stream.Fd()), offset, mb, unix.FADV_WILLNEED))
	}
	stuck := c.startReader(n, files...)
	stuck.awaitBlocked(t, callers)
	time.Sleep(3500 * time.Millisecond) // until the origin would ask its server about the mount's root
	elsewhere := func() error {
		listed, err := exec.Command("ls", "-f", n.Mesh("parent")).Output()
		name := n.Mesh("parent/" + newFile(0).name)
		return errors.Join(err, says(string(listed), "below"), healthy.Verify(n.Mesh(healthy.name)), os.WriteFile(name, nil, 0o644), os.Remove(name))
	}
	finish(t, elsewhere)
	stuck.Kill()
	finish(t, elsewhere)
}

// SFTP has no inode numbers, so each node makes up its own, and no change time.
func TestSSHFSIsServedUnshared(t *testing.T) {
	need(t, "sshfs")
	c := newLab(t, lab.Options{Nodes: 2})
	files := c.putMany(2, mb)
	for _, f := range files {
		must(t, os.Chtimes(c.Path(f.name), time.Unix(1e9, 0), time.Unix(1e9, 0)))
	}
	for _, n := range c.Nodes {
		dir := filepath.Join(n.Dir, "sshfs")
		ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		must(t, errors.Join(err, os.Mkdir(dir, 0o755)))
		server := exec.Command("sh", "-c", "PATH=/usr/lib/openssh:/usr/libexec/openssh exec sftp-server")
		for i, cmd := range []*exec.Cmd{server, exec.Command("sshfs", "-f", "-o", "passive,allow_other", "server:"+c.Path(""), dir)} {
			end := os.NewFile(uintptr(ends[i]), "sftp")
			cmd.Stdin, cmd.Stdout = end, end
			c.start(n, cmd)
			must(t, end.Close())
		}
		eventually(t, func() error { return mounts(dir, 1) })
		t.Cleanup(func() { must(t, errors.Join(n.Agent.Stop(), unix.Unmount(dir, unix.MNT_DETACH))) })
		n.Agent.Flags = append(n.Agent.Flags, "--mount", dir)
	}
	must(t, lab.StartAgents(c.Nodes))
	// Each node gives the first number to the file that it sees first.
	for round := range files {
		for i, n := range c.Nodes {
			f := files[(round+i)%2]
			must(t, f.Verify(filepath.Join(n.Dir, "sshfs", f.name)))
		}
	}
	n := c.Nodes[0]
	report, _ := c.command(n, "doctor").CombinedOutput() // its other findings depend on the machine
	must(t, errors.Join(says(c.ask(n, "status"), "not shared", "fuse.sshfs"), says(string(report), "without peers and disk", "fuse.sshfs")))
}

func TestSocketInACoveredDirectory(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	dir := c.addLocalMount(n)
	must(t, errors.Join(os.WriteFile(dir+"/file", nil, 0o644), n.Agent.Start()))
	listener, err := net.Listen("unix", dir+"/socket")
	must(t, err)
	defer listener.Close()
	for _, step := range []func() error{nothing, n.Agent.KillWorker, n.Agent.Restart} {
		must(t, step())
		conn, err := net.Dial("unix", dir+"/socket")
		must(t, err)
		must(t, conn.Close())
	}
}
