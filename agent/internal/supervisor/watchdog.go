package supervisor

import (
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// workerPatience is long, because a node that is short of memory stalls every process, and a kill can fail calls.
	workerPatience = 30 * time.Second
	// checkEvery is the pace at which the supervisor sees to its children.
	checkEvery = 2 * time.Second
)

// watchWorker kills a worker that hangs. systemd would end the whole agent for
// that, so its watchdog is left to catch the supervisor's own hangs.
func (s *supervisor) watchWorker(w *worker, every time.Duration) {
	patience := workerPatience
	if limit := watchdog(); limit > 0 {
		patience = min(patience, limit/2)
	}
	w.link.Watch(every, patience, func() {
		s.log.Error("the worker does not answer, so it is killed", "after", patience)
		_ = w.Kill() // fails if it is gone already
	}, func() {})
}

// keepRunning undoes any SIGSTOP of a process until done is called. It is for those that cannot be asked whether they run.
func keepRunning(p *os.Process) (done func()) {
	ended := make(chan struct{})
	go func() {
		for !wait.For(ended, checkEvery) {
			_ = p.Signal(unix.SIGCONT) // fails if it is gone
		}
	}()
	return func() { close(ended) }
}

// notify does nothing unless systemd has started the agent.
func (s *supervisor) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Warn("cannot notify systemd", "error", err)
	}
}

// watchdog returns the time after which systemd ends an agent that has not notified it, or 0 if it keeps no watch.
func watchdog() time.Duration {
	limit, _ := daemon.SdWatchdogEnabled(false) // 0 if it is set wrongly
	return limit
}
