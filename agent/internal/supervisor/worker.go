package supervisor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/link"
)

// startTimeout bounds a worker's start, which under emulation takes some seconds.
const startTimeout = time.Minute

func patience() (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(context.Background(), startTimeout, fmt.Errorf("the worker has not started within %v", startTimeout))
}

// worker is the running worker.
type worker struct {
	*process
	link *link.Conn
}

// startWorker follows the end of the last worker, if any. It gives the new one
// the mounts that there are, and makes the added ones.
func (s *supervisor) startWorker(r release, insist bool, added []*mount) (err error) {
	if s.worker != nil {
		s.worker.link.Close()
	}
	if s.worker, err = s.launch(r.binary); err != nil {
		closeAll(added)
		return err
	}
	s.follow(s.worker)
	ctx, cancel := patience()
	defer cancel()
	if err = s.brief(ctx, r, insist, added); err != nil {
		s.worker.kill()
		if errors.Is(err, link.ErrClosed) {
			return fmt.Errorf("the worker ended as it started: %w", s.worker.cause())
		}
		return err
	}
	go s.watchWorker(s.worker)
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
		if err := w.link.Serve(s.hear); err != nil {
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
	if s.table, err = newTable(s.tables, path); err != nil {
		return nil, err
	}
	return s.table.accept()
}

func (s *supervisor) brief(ctx context.Context, r release, insist bool, added []*mount) error {
	s.mu.Lock()
	c := link.Configure{Plan: r.plan, Tuned: r.tuned, Table: s.table.id, Probes: s.table.probes, Known: s.known, Live: s.live, Insist: insist, Extends: true, Waiting: s.waiting()}
	s.link = s.worker.link
	s.mu.Unlock()
	// A worker that fails may have replaced the probes already, so they count as lost until it has answered.
	s.table.probes = nil
	reply, err := s.worker.link.Call(ctx, link.Message{Configure: &c}, int(s.runDir.lock.Fd()), s.runDir.worker)
	if err != nil {
		closeAll(added)
		return err
	}
	s.table.probes = reply.Probes
	for _, m := range s.allMounts() {
		if err := s.worker.attach(ctx, m); err != nil {
			closeAll(added)
			return err
		}
	}
	if err := s.cover(ctx, added); err != nil {
		return err
	}
	_, err = s.worker.link.Call(ctx, link.Message{Serve: true})
	return err
}

func (w *worker) attach(ctx context.Context, m *mount) error {
	_, err := w.link.Call(ctx, link.Message{Attach: &link.Attach{ID: m.id, Mount: m.Mount, Again: m.again}}, append([]int{int(m.device.Fd())}, m.others...)...)
	return err
}

// hear takes the worker's messages.
func (s *supervisor) hear(m link.Message, files []int) (reply link.Message, err error) {
	link.CloseAll(files)
	switch {
	case m.Ping:
	case m.Purge != nil:
		err = s.purge(*m.Purge)
	case m.Revisit != nil:
		s.revisitor.add(*m.Revisit)
	case m.Ended != 0:
		s.ended(m.Ended)
	case m.Job != nil:
		reply.Progress, err = s.jobs.run(*m.Job)
	case m.Tuned != nil:
		s.logs.Level.Set(m.Tuned.LogLevel)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.release.tuned = m.Tuned.Choices
	case m.Live != nil:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.live = m.Live
	case m.Known != nil:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.known = m.Known
	default:
		err = errors.New("the supervisor does not understand the worker; stop and start the agent")
	}
	return reply, err
}
