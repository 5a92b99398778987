package supervisor

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// workerPatience is long, because a node that is short of memory stalls every process, and a kill can fail calls.
	workerPatience = 30 * time.Second
	// checkEvery is the pace at which the supervisor sees to its children.
	checkEvery = 2 * time.Second
)

// watchWorker kills a worker that hangs. systemd would end the whole agent for
// that, so its watchdog is left to catch the supervisor's own hangs.
func (s *supervisor) watchWorker(w *worker) {
	patience := workerPatience
	if limit := watchdog(); limit > 0 {
		patience = min(patience, limit/2)
	}
	for {
		select {
		case <-w.link.Closed():
			return
		case <-time.After(checkEvery):
		}
		w.link.Ping(patience, func() {
			s.log.Error("the worker does not answer, so it is killed", "after", patience)
			_ = w.Kill() // fails if it is gone already
		})
	}
}

// keepRunning undoes any SIGSTOP of a process until done is called. It is for those that cannot be asked whether they run.
func keepRunning(p *os.Process) (done func()) {
	ctx, done := context.WithCancel(context.Background())
	go func() {
		for ticks := time.Tick(checkEvery); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				_ = p.Signal(unix.SIGCONT) // fails if it is gone
			}
		}
	}()
	return done
}

// thaw undoes any SIGSTOP of the worker or the keeper.
func (t *table) thaw() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.children {
		_ = p.Signal(unix.SIGCONT) // fails if it is gone
	}
}
