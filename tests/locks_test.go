package tests

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

func flock(file *os.File, how int) error { return unix.Flock(int(file.Fd()), how) }

func TestLockEndsWithItsCloseBehindSlowReads(t *testing.T) {
	const readers = 400
	c := newLab(t, lab.Options{Nodes: 1, Rate: 100 * network.Mbit})
	must(t, lab.StartAgents(c.Nodes))
	n, files := c.Nodes[0], c.putMany(readers, block/2)
	// The lock's file is on a file system below the origin, so that its own calls are quick.
	must(t, errors.Join(os.Mkdir(n.Plain("quick"), 0o755), unix.Mount("quick", n.Plain("quick"), "tmpfs", 0, "")))
	t.Cleanup(func() { must(t, unix.Unmount(n.Plain("quick"), unix.MNT_DETACH)) })
	must(t, os.WriteFile(n.Plain("quick/lock"), nil, 0o644))
	var opened []*os.File
	for _, f := range files {
		opened = append(opened, open(t, n.Mesh(f.name), os.O_RDONLY))
	}
	var reads errgroup.Group
	for i, f := range files {
		reads.Go(func() error {
			// Unlike its own reading ahead, the kernel does not leave this out when the mount is busy.
			return errors.Join(unix.Fadvise(int(opened[i].Fd()), 0, f.Size, unix.FADV_WILLNEED), f.VerifyAt(opened[i], 0, int(f.Size)))
		})
	}
	done := make(chan error, 1)
	go func() { done <- reads.Wait() }()
	for len(done) == 0 {
		lock := open(t, n.Mesh("quick/lock"), os.O_RDONLY)
		must(t, errors.Join(flock(lock, unix.LOCK_EX|unix.LOCK_NB), lock.Close()))
	}
	must(t, <-done)
}

func TestWaitForALockIsTheOriginsOwn(t *testing.T) {
	c := newCluster(t, 1)
	n, f := c.Nodes[0], c.put(page)
	owner, waiter := open(t, n.Mesh(f.name), os.O_RDONLY), open(t, n.Mesh(f.name), os.O_RDONLY)
	must(t, flock(owner, unix.LOCK_EX))
	locked := make(chan error, 1)
	go func() { locked <- flock(waiter, unix.LOCK_EX) }()
	for _, end := range []func() error{n.Agent.KillWorker, n.Agent.Restart, owner.Close} {
		worker := c.status(n).PID
		eventually(t, func() error { return is("threads that wait in flock", threadsIn(worker, unix.SYS_FLOCK), 1) })
		must(t, errors.Join(is("results", len(locked), 0), end()))
	}
	finish(t, func() error { return <-locked })
	must(t, fails("a third open", flock(open(t, n.Mesh(f.name), os.O_RDONLY), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN))
}
