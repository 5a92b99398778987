package keeper

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The descriptors of a test's worker: the keeper's socket, and a file that the test has locked.
const socketFD, lockedFD = 3, 4

// TestMain makes this binary a worker, when a test starts it as one. It lives until its input ends.
func TestMain(m *testing.M) {
	if os.Args[0] != WorkerName {
		os.Exit(m.Run())
	}
	if err := Keep(socketFD, func(error) {}); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// A scene has the test in the supervisor's place, so the keepers are its children.
type scene struct {
	*testing.T
	socket *os.File
	worker *os.Process
	path   string // of the locked file
}

func start(t *testing.T) scene {
	s := scene{T: t, path: filepath.Join(t.TempDir(), "locked")}
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	s.must(errors.Join(err, unix.SetNonblock(fds[0], true)))
	s.socket = os.NewFile(uintptr(fds[0]), "socket")
	theirs := os.NewFile(uintptr(fds[1]), "socket")
	locked, err := os.Create(s.path)
	s.must(err)
	input, life, err := os.Pipe()
	s.must(errors.Join(err, unix.Flock(int(locked.Fd()), unix.LOCK_EX), s.socket.SetDeadline(time.Now().Add(time.Minute))))
	s.worker, err = os.StartProcess("/proc/self/exe", []string{WorkerName}, &os.ProcAttr{
		Files: []*os.File{input, os.Stderr, os.Stderr, socketFD: theirs, lockedFD: locked},
	})
	s.must(errors.Join(err, input.Close(), theirs.Close(), locked.Close()))
	t.Cleanup(func() {
		_, _ = s.socket.Close(), life.Close()
		end(s.worker)
	})
	return s
}

func (s scene) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// end does nothing to a process that has been waited for.
func end(p *os.Process) {
	_ = p.Kill()
	_, _ = p.Wait()
}

// nextKeeper returns once a new keeper has taken its name, by when it has set up its signals.
func (s scene) nextKeeper() *os.Process {
	s.Helper()
	pid, err := ReadPID(s.socket)
	s.must(err)
	p, err := os.FindProcess(pid)
	s.must(err)
	s.Cleanup(func() {
		_ = s.socket.Close() // or else it would be replaced
		end(p)
	})
	for deadline := time.Now().Add(time.Minute); !strings.HasPrefix(commandOf(p), keeperName); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("the keeper shows as %q", commandOf(p))
		}
	}
	return p
}

func commandOf(p *os.Process) string {
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.Pid))
	return string(line)
}

func (s scene) locked() bool {
	file, err := os.Open(s.path)
	s.must(err)
	defer file.Close()
	return unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil
}

func TestLockOutlivesItsWorker(t *testing.T) {
	s := start(t)
	first := s.nextKeeper()
	// These may be sent to the whole agent.
	s.must(errors.Join(first.Signal(unix.SIGTERM), first.Signal(unix.SIGINT), first.Signal(unix.SIGHUP)))
	end(s.worker)
	if !s.locked() {
		t.Fatal("the lock has gone with the worker")
	}
	s.must(Wake(s.socket, "/proc/self/exe"))
	s.nextKeeper()
	if !strings.HasPrefix(commandOf(first), WorkerName) || !s.locked() {
		t.Errorf("the woken keeper shows as %q, or has lost the lock", commandOf(first))
	}
}

func TestDeadKeeperIsReplaced(t *testing.T) {
	s := start(t)
	end(s.nextKeeper())
	s.nextKeeper()
	end(s.worker)
	if !s.locked() {
		t.Error("the second keeper does not hold the lock")
	}
}

func TestKeeperEnds(t *testing.T) {
	for name, cause := range map[string]func(scene) error{
		"with its supervisor":           func(s scene) error { return s.socket.Close() },
		"if the next worker cannot run": func(s scene) error { return Wake(s.socket, "/absent") },
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t)
			keeper := s.nextKeeper()
			end(s.worker)
			s.must(cause(s))
			defer time.AfterFunc(time.Minute, func() { _ = keeper.Kill() }).Stop()
			if state, err := keeper.Wait(); err != nil || state.ExitCode() != 1 || s.locked() {
				t.Errorf("the keeper has ended with %v (%v), or the lock stays", state, err)
			}
		})
	}
}
