//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// waitsForFiles says whether a thread sleeps in FUSE or NFS.
func waitsForFiles(stackFile string) error {
	if stack := kernelStack(stackFile); !strings.Contains(stack, "fuse_") && !strings.Contains(stack, "[nfs") {
		return fmt.Errorf("%s does not wait for a file system:\n%s", stackFile, stack)
	}
	return nil
}

func TestServerStopsAndReturns(t *testing.T) {
	// An agent with a thread for each waiting caller would have this many.
	const callers = 400
	heavy(t, oldV42)
	play(t, covered, func(s *scene) {
		data := noise(1, block)
		s.cached("warm", data)
		s.place("cold", data, alice, 0o644)
		cold, dir := s.open(s.a("cold"), os.O_RDONLY), s.open(s.a(""), os.O_RDONLY)
		written := s.open(s.a("written"), os.O_WRONLY|os.O_CREATE)

		root.Do(func() { s.must(guestlab.UnplugServer()) })
		plug := func() { root.Do(func() { s.must(guestlab.PlugServer()) }) }
		defer plug()

		// One is killed while the agent has room for its call, and one when the agent is swamped.
		killCaller := func() {
			victim := exec.CommandContext(s.Context(), "stat", "--file-system", s.a(""))
			s.must(alice.Start(victim))
			s.eventually(func() error { return waitsForFiles(fmt.Sprintf("/proc/%d/stack", victim.Process.Pid)) })
			// The kernel tells the agent of the first signal only, and this one is not fatal.
			s.must(victim.Process.Signal(unix.SIGSTOP))
			s.must(victim.Process.Kill())
			if _, killed := errors.AsType[*exec.ExitError](s.finish(start(victim.Wait))); !killed {
				s.Error("a caller ended without the server")
			}
		}
		killCaller()

		waiting := []<-chan error{
			start(func() error {
				got := make([]byte, block)
				_, err := cold.ReadAt(got, 0)
				return errors.Join(err, differ("the cold file", got, data))
			}),
			start(func() error {
				_, err := written.Write(data)
				return errors.Join(err, written.Close())
			}),
		}
		threads := make(chan int, callers)
		for range callers {
			waiting = append(waiting, start(func() error {
				threads <- unix.Gettid()
				return unix.Fstatfs(fd(dir), &unix.Statfs_t{})
			}))
		}
		for range callers {
			stack := fmt.Sprintf("/proc/self/task/%d/stack", <-threads)
			s.eventually(func() error { return waitsForFiles(stack) })
		}
		killCaller()
		if !*plain {
			used := s.status(s.cluster[0]).Runtime.Threads
			s.Logf("%d callers wait, and the worker has %d threads", callers, used)
			if used == 0 || used >= callers*3/4 {
				s.Error("the worker's threads are not bounded")
			}
		}
		for i, caller := range waiting {
			if len(caller) > 0 {
				s.Fatalf("caller %d did not wait for the server: %v", i, <-caller)
			}
		}

		plug()
		s.must(s.finishAll(waiting))
		s.expect(s.server("written"), data)
		s.expectEverywhere("warm", data)
	})
}
