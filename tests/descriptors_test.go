package tests

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
)

// openAs opens a file with a user's file system ids.
func openAs(t *testing.T, uid int, path string, flags int) (*os.File, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_, _, _ = unix.RawSyscall(unix.SYS_SETFSUID, uintptr(uid), 0, 0) // it reports no failure
	defer unix.RawSyscall(unix.SYS_SETFSUID, 0, 0, 0)                //nolint:errcheck // likewise
	file, err := content.Open(path, flags)
	if err == nil {
		t.Cleanup(func() { _ = file.Close() })
	}
	return file, err
}

func TestDescriptorsAreSharedAndGivenUp(t *testing.T) {
	const limit, greedy, other = 512, 1001, 1002
	c := newCluster(t, 1)
	n, files := c.Nodes[0], c.putMany(2*limit, 2*page)
	idle := c.status(n)
	must(t, unix.Prlimit(idle.PID, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	mustOpen := func(uid int, name string, flags int) *os.File {
		t.Helper()
		file, err := openAs(t, uid, n.Mesh(name), flags)
		must(t, err)
		return file
	}
	for range 2 * limit {
		mustOpen(greedy, files[0].name, os.O_RDONLY)
	}
	must(t, within("descriptors for one file", c.status(n).Runtime.Descriptors, 1, idle.Runtime.Descriptors+10))

	// Those that could not be opened again keep theirs.
	unlinked, locked := mustOpen(greedy, files[1].name, os.O_RDONLY), mustOpen(greedy, files[0].name, os.O_RDONLY)
	must(t, errors.Join(os.Remove(n.Mesh(files[1].name)), flock(locked, unix.LOCK_EX)))
	var opened []*os.File
	for _, f := range files[2:] {
		opened = append(opened, mustOpen(greedy, f.name, os.O_RDONLY))
	}
	var err error
	for i := 0; err == nil && i < limit; i++ {
		_, err = openAs(t, greedy, n.Mesh(fmt.Sprint("written", i)), os.O_WRONLY|os.O_CREATE)
	}
	must(t, fails("too many opens for writing", err, unix.EMFILE))
	c.awaitLog(n, "EMFILE", fmt.Sprint("uid=", greedy))
	for i := range 20 {
		mustOpen(other, fmt.Sprint("other", i), os.O_WRONLY|os.O_CREATE)
	}
	for _, kill := range []bool{false, true} {
		if kill {
			must(t, n.Agent.KillWorker())
		}
		for i, file := range opened {
			must(t, errors.Join(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), files[i+2].VerifyAt(file, 0, 2*page)))
		}
		must(t, errors.Join(files[1].VerifyAt(unlinked, 0, 2*page),
			fails("a second lock", flock(open(t, n.Plain(files[0].name), os.O_RDONLY), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)))
	}
}
