package supervisor

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/control"
)

// orphanWait is how long a new agent waits for the worker of a dead one to let go.
const orphanWait = 5 * time.Second

// runDir is the run directory, while this agent has it.
type runDir struct {
	path       string
	lock       *os.File
	supervisor *net.UnixListener
	// worker is a listening socket too. It is bound here so that a command waits for the next worker, and does not fail.
	worker int
}

// claimRunDir calls unstick if the last agent is dead, but cannot end.
func claimRunDir(path string, unstick func()) (*runDir, error) {
	defer unix.Umask(unix.Umask(0o022))
	unusable := func(err error) error {
		return fmt.Errorf("cannot use the run directory %q: %w; choose another with --run-dir", path, err)
	}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return nil, unusable(err)
	}
	lock, err := os.OpenFile(filepath.Join(path, "lock"), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, unusable(err)
	}
	d := &runDir{path: path, lock: lock, worker: -1}
	if err := d.acquire(sync.OnceFunc(unstick)); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	if err := d.listen(); err != nil {
		d.close()
		return nil, unusable(err)
	}
	return d, nil
}

func (d *runDir) acquire(unstick func()) error {
	for deadline := time.Now().Add(orphanWait); ; time.Sleep(10 * time.Millisecond) {
		err := unix.Flock(int(d.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
		pid, listens := control.Listener(d.path, control.SupervisorSocket)
		stuck := listens && isZombie(pid)
		if stuck {
			unstick()
		}
		if listens && !stuck || time.Now().After(deadline) {
			return fmt.Errorf("another agent runs in %q; stop it, or give this one its own --run-dir", d.path)
		}
	}
}

func isZombie(pid int) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // a process that cannot be seen counts as alive
	return bytes.Contains(status, []byte("\nState:\tZ"))
}

func (d *runDir) listen() (err error) {
	d.removeSockets()
	// Whoever may write to a socket may connect to it.
	if d.supervisor, err = net.ListenUnix("unix", &net.UnixAddr{Name: control.SupervisorSocket.In(d.path)}); err != nil {
		return err
	}
	d.supervisor.SetUnlinkOnClose(false)
	if d.worker, err = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	unix.Umask(0)
	if err := unix.Bind(d.worker, &unix.SockaddrUnix{Name: control.WorkerSocket.In(d.path)}); err != nil {
		return err
	}
	return unix.Listen(d.worker, unix.SOMAXCONN)
}

func (d *runDir) removeSockets() {
	for _, s := range []control.Socket{control.SupervisorSocket, control.WorkerSocket} {
		_ = os.Remove(s.In(d.path)) // if one is there and stays, its bind says so
	}
}

func (d *runDir) close() {
	// The worker shares the lock, and lets go of it when it stops. The next agent may be here already.
	if unix.Flock(int(d.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
		d.removeSockets()
	}
	if d.supervisor != nil {
		_ = d.supervisor.Close()
	}
	_ = unix.Close(d.worker)
	_ = unix.Flock(int(d.lock.Fd()), unix.LOCK_UN)
	_ = d.lock.Close()
}
