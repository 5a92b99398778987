package supervisor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// startTimeout bounds a worker's start, which under emulation takes some seconds.
const startTimeout = time.Minute

func startContext() (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(context.Background(), startTimeout, fmt.Errorf("the worker has not started within %v", startTimeout))
}

// worker is the running worker.
type worker struct {
	*process
	link *link.Conn
}

// startLastGood starts a worker of the release that has served last.
func (s *supervisor) startLastGood() error { return s.startWorker(s.current(), true, nil) }

// startWorker follows the end of the last worker, if any. It gives the new one the mounts that there
// are, and makes the added ones, which it takes over even if it fails. force is link.Configure's.
func (s *supervisor) startWorker(r release, force bool, added []*mount) (err error) {
	defer func() { closeAll(added) }()
	if s.worker != nil {
		s.worker.link.Close()
	}
	if s.worker, err = s.launch(r.binary); err != nil {
		return err
	}
	s.follow(s.worker)
	ctx, cancel := startContext()
	defer cancel()
	if err = s.configure(ctx, r, force); err == nil {
		err = s.cover(ctx, added)
		added = nil // cover has taken them over
	}
	if err == nil {
		_, err = s.worker.link.Call(ctx, link.Message{Serve: true})
	}
	if err != nil {
		s.worker.kill()
		if errors.Is(err, link.ErrClosed) {
			return fmt.Errorf("the worker ended as it started: %w", s.worker.cause())
		}
		return err
	}
	go s.watchWorker(s.worker, checkEvery)
	return nil
}

// follow takes a worker's messages until it is gone.
func (s *supervisor) follow(w *worker) {
	go func() {
		// Its end of the link outlives it, in the keeper.
		<-w.exited
		w.link.Close()
	}()
	go func() {
		if err := w.link.Serve(s.answerWorker); err != nil {
			s.log.Error("ending a worker that cannot be understood", "error", err)
			w.kill()
		}
	}()
}

// launch wakes the keeper, or else starts a worker that has a new descriptor table.
func (s *supervisor) launch(binary *os.File) (w *worker, err error) {
	// Not by name: the file there may be another by now.
	path := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), binary.Fd())
	if s.table != nil {
		if w, err = s.table.wake(path); err == nil {
			return w, nil
		}
		s.log.Error("the keeper is gone too; files that were locked or unlinked are lost to their programs", "error", err)
		s.table.close()
	}
	s.tables++
	if s.table, err = newFDTable(s.tables, path); err != nil {
		return nil, err
	}
	return s.table.accept()
}

// configure gives a new worker its config, and the mounts that there are.
func (s *supervisor) configure(ctx context.Context, r release, force bool) error {
	s.mu.Lock()
	c := link.Configure{Plan: r.plan, Tuned: r.tuned, Table: s.table.id, Probes: s.table.probes, Known: s.known, Live: s.live, Force: force, Extends: true, Waiting: s.waiting()}
	s.link = s.worker.link
	s.mu.Unlock()
	// A worker that fails may have replaced the probes already, so they count as lost until it has answered.
	s.table.probes = nil
	reply, err := s.worker.link.Call(ctx, link.Message{Configure: &c}, int(s.runDir.lock.Fd()), s.runDir.worker)
	if err != nil {
		return err
	}
	s.table.probes = reply.Probes
	for _, m := range s.allMounts() {
		if err := s.worker.attach(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) attach(ctx context.Context, m *mount) error {
	_, err := w.link.Call(ctx, link.Message{Attach: &link.Attach{ID: m.id, Mount: m.Mount, Again: m.again}}, append([]int{int(m.device.Fd())}, m.others...)...)
	return err
}

// answerWorker takes the worker's messages.
func (s *supervisor) answerWorker(m link.Message, files []int) (reply link.Message, err error) {
	link.CloseAll(files)
	switch {
	case m.Ping:
	case m.Purge != nil:
		err = s.purge(*m.Purge)
	case m.Lookup != nil:
		wait.Offer(s.lookups, *m.Lookup)
	case m.Ended != 0:
		s.ended(m.Ended)
	case m.Job != nil:
		reply.Progress, err = s.jobs.run(*m.Job, runJobProcess)
	default:
		err = s.remember(m)
	}
	return reply, err
}

// remember keeps what the next worker must be told.
func (s *supervisor) remember(m link.Message) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case m.Tuned != nil:
		s.logs.Level.Set(m.Tuned.LogLevel)
		s.release.tuned = m.Tuned.Choices
	case m.Live != nil:
		s.live = m.Live
	case m.Known != nil:
		s.known = m.Known
	default:
		return errors.New("the supervisor does not understand the worker; stop and start the agent")
	}
	return nil
}
