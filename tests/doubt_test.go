package tests

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

func TestKillLosesNoMappedWrite(t *testing.T) {
	const size, kills = 32 << 20, 4 // a fifth in ten seconds would end the agent
	c := newCluster(t, 1)
	n := c.Nodes[0]
	for range kills {
		want, worker := newFile(size).Content, c.status(n).PID
		opened := open(t, n.Mesh("file"), os.O_RDWR|os.O_CREATE|os.O_TRUNC)
		must(t, opened.Truncate(size))
		// With all pages there, the worker reads nothing but their write-back.
		_, err := io.Copy(io.Discard, opened)
		must(t, err)
		mapping, err := unix.Mmap(int(opened.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err)
		must(t, want.Write(c.Path("source")))
		// The kill is aimed at the write-back by the bytes that the worker has read.
		source, before, synced := open(t, c.Path("source"), os.O_RDONLY), bytesRead(t, worker), make(chan error, 1)
		go func() {
			// The kernel copies, so that no thread of ours faults while the collector waits for it.
			_, err := io.ReadFull(source, mapping)
			synced <- errors.Join(err, unix.Msync(mapping, unix.MS_SYNC))
		}()
		for len(synced) == 0 && bytesRead(t, worker) < before+2*mb {
			runtime.Gosched()
		}
		must(t, syscall.Kill(worker, syscall.SIGKILL))
		finish(t, func() error {
			return errors.Join(<-synced, unix.Munmap(mapping), opened.Close(), want.Verify(c.Path("file")))
		})
	}
}

func bytesRead(t *testing.T, pid int) (n int64) {
	_, err := fmt.Sscanf(readText(t, fmt.Sprintf("/proc/%d/io", pid)), "rchar: %d", &n)
	must(t, err)
	return n
}

// Each call has reached the origin, which waits for the server, when the worker is killed.
func TestCallsThatCannotBeRepeatedSurviveAKill(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1, CacheAbsent: true})
	must(t, lab.StartAgents(c.Nodes))
	n := c.Nodes[0]
	var log, made *os.File
	calls := map[string]func(dir string) error{
		"mkdir":   func(dir string) error { return unix.Mkdir(dir+"/new", 0o755) },
		"symlink": func(dir string) error { return unix.Symlink("old", dir+"/new") },
		"link":    func(dir string) error { return unix.Link(dir+"/old", dir+"/new") },
		"rename":  func(dir string) error { return unix.Rename(dir+"/old", dir+"/new") },
		"unlink":  func(dir string) error { return unix.Unlink(dir + "/old") },
		"create": func(dir string) (err error) {
			made, err = os.OpenFile(dir+"/new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
			return err
		},
		"append": func(string) error { _, err := log.WriteString("more"); return err },
	}
	want := map[string]string{"mkdir": "new old", "symlink": "new old", "link": "new old", "rename": "new", "unlink": "", "create": "new old", "append": "old"}
	for name := range calls {
		must(t, errors.Join(os.Mkdir(c.Path(name), 0o755), os.WriteFile(c.Path(name+"/old"), []byte("text"), 0o644)))
	}
	log = open(t, n.Mesh("append/old"), os.O_WRONLY|os.O_APPEND|os.O_SYNC)
	worker := c.status(n).PID
	// The origin answers the lookups from its cache. If that has run out, the kill strikes earlier, and must do no harm either.
	for name := range calls {
		stat(t, n.Mesh(name+"/old"))
		must(t, fails("a new name", unix.Access(n.Mesh(name+"/new"), 0), unix.ENOENT))
	}
	// Not by a cut, which takes a new process: that would close its copy of the log, and so wait for the server.
	must(t, syscall.Kill(-c.Server.PID(), syscall.SIGSTOP))
	thaw := func() error { return syscall.Kill(-c.Server.PID(), syscall.SIGCONT) }
	defer func() { must(t, thaw()) }()
	var group errgroup.Group
	for name, call := range calls {
		group.Go(func() error {
			if err := call(n.Mesh(name)); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			return nil
		})
	}
	for start := time.Now(); threadsIn(worker, originCalls...) < int64(len(calls)) && time.Since(start) < 2*time.Second; {
		runtime.Gosched()
	}
	must(t, errors.Join(syscall.Kill(worker, syscall.SIGKILL), thaw()))
	finish(t, group.Wait)
	_, err := made.WriteString("text")
	must(t, errors.Join(err, made.Close(), is("the mode", stat(t, c.Path("create/new")).Mode&0o777, 0o444),
		is("the log", readText(t, c.Path("append/old")), "textmore"), is("calls in doubt", c.status(n).CallsInDoubt, 0)))
	for name := range calls {
		entries, err := os.ReadDir(c.Path(name))
		var names []string
		for _, e := range entries {
			names = append(names, e.Name())
		}
		must(t, errors.Join(err, is("names after "+name, strings.Join(names, " "), want[name])))
	}
}

var originCalls = []int{unix.SYS_MKDIRAT, unix.SYS_SYMLINKAT, unix.SYS_LINKAT, unix.SYS_RENAMEAT2, unix.SYS_UNLINKAT, unix.SYS_OPENAT, unix.SYS_PWRITEV2,
	unix.SYS_STATX, unix.SYS_FACCESSAT2, unix.SYS_GETXATTR}

// threadsIn counts a process's threads that sleep in some system calls.
func threadsIn(pid int, calls ...int) (count int64) {
	tasks, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/syscall", pid)) // the pattern is well formed
	for _, task := range tasks {
		// The file starts with the call's number, or says "running".
		call, _ := os.ReadFile(task)
		text, _, _ := strings.Cut(string(call), " ")
		if number, err := strconv.Atoi(text); err == nil && slices.Contains(calls, number) {
			count++
		}
	}
	return count
}
