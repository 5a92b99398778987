//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// lockKind is one of the kernel's ways to lock a whole file exclusively.
type lockKind struct {
	name              string
	try, wait, unlock func(*os.File) error
}

var (
	fcntlLock = lockKind{"fcntl", fcntl(unix.F_SETLK, unix.F_WRLCK), fcntl(unix.F_SETLKW, unix.F_WRLCK), fcntl(unix.F_SETLK, unix.F_UNLCK)}
	flockLock = lockKind{"flock", flock(unix.LOCK_EX | unix.LOCK_NB), flock(unix.LOCK_EX), flock(unix.LOCK_UN)}
	lockKinds = []lockKind{fcntlLock, flockLock}
)

func fcntl(command int, kind int16) func(*os.File) error {
	return func(file *os.File) error { return unix.FcntlFlock(file.Fd(), command, &unix.Flock_t{Type: kind}) }
}

func flock(how int) func(*os.File) error {
	return func(file *os.File) error { return unix.Flock(fd(file), how) }
}

func compareEachLock(t *testing.T, steps func(*scene, lockKind)) {
	t.Helper()
	for _, kind := range lockKinds {
		t.Run(kind.name, func(t *testing.T) { compare(t, func(s *scene) { steps(s, kind) }) })
	}
}

// startWaiter waits for a lock in the background, and returns once the
// waiter's thread is asleep in that call.
func (s *scene) startWaiter(kind lockKind, file *os.File) (thread int, result <-chan error) {
	s.Helper()
	threads := make(chan int)
	result = start(func() error {
		threads <- unix.Gettid()
		return kind.wait(file)
	})
	thread = <-threads
	s.eventually(func() error {
		stack := kernelStack(fmt.Sprintf("/proc/self/task/%d/stack", thread))
		if len(result) == 0 && !strings.Contains(stack, "_sys_"+kind.name) {
			return errors.New("the waiter does not wait")
		}
		return nil
	})
	if len(result) > 0 {
		s.Fatalf("waiting for a lock that another node holds: %s at once", outcome(<-result))
	}
	return thread, result
}
