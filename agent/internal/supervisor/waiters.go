package supervisor

import (
	"context"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// retryEvery is the pace at which a waiter looks at its origin while the mount table stays the same.
const retryEvery = time.Second

// waiter is a mount that will be made when its origin is there.
type waiter struct {
	spec cover.Spec
	// These three are for the mount.
	byCommand, again bool
	mode             policy.Mode

	// supervisor.mu guards the rest.
	why  string
	poke chan struct{} // nil until it runs
	stop context.CancelFunc
}

func (s *supervisor) allWaiters() []*waiter {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.waiters)
}

// setWaiters starts the waiters that are new, and stops those that are left out. Once the agent serves, the caller holds s.changing.
func (s *supervisor) setWaiters(ctx context.Context, waiters []*waiter) {
	s.mu.Lock()
	changed := len(s.waiters)+len(waiters) > 0
	for _, w := range s.waiters {
		if !slices.Contains(waiters, w) {
			w.stop()
		}
	}
	s.waiters = waiters
	for _, w := range waiters {
		if w.poke == nil {
			var wanted context.Context
			wanted, w.stop = context.WithCancel(ctx)
			w.poke = make(chan struct{}, 1)
			go s.await(ctx, wanted, w)
		}
	}
	s.mu.Unlock()
	if changed {
		s.tellWaiters()
	}
}

func (s *supervisor) pokeWaiters() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.waiters {
		wait.Wake(w.poke)
	}
}

// await tries until the mount is made, or no longer wanted.
func (s *supervisor) await(ctx, wanted context.Context, w *waiter) {
	for said := ""; ; {
		err := s.try(ctx, wanted, w)
		if wanted.Err() != nil {
			return
		}
		if err.Error() != said {
			said = err.Error()
			s.log.Warn("waiting for an origin", "at", w.spec.At, "why", said)
			s.mu.Lock()
			w.why = said
			s.mu.Unlock()
			s.tellWaiters()
		}
		select {
		case <-wanted.Done():
			return
		case <-w.poke:
		case <-time.After(retryEvery):
		}
	}
}

// try stops the waiter if it succeeds. It holds no lock while it waits for a server.
func (s *supervisor) try(ctx, wanted context.Context, w *waiter) error {
	m, err := s.awaitOrigin(wanted, w.spec, cover.Ready)
	if err != nil {
		return err
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	if wanted.Err() != nil {
		m.close()
		return wanted.Err()
	}
	m.byCommand, m.again, m.Consistency = w.byCommand, w.again, w.mode
	if err := s.add(ctx, m); err != nil {
		return err
	}
	s.setWaiters(ctx, slices.DeleteFunc(s.allWaiters(), func(other *waiter) bool { return other == w }))
	return nil
}

// waiting returns the waiters as status shows them. The caller holds s.mu.
func (s *supervisor) waiting() []control.Waiting {
	list := []control.Waiting{}
	for _, w := range s.waiters {
		list = append(list, control.Waiting{Origin: w.spec.Origin, At: w.spec.At, Why: w.why})
	}
	return list
}

func (s *supervisor) tellWaiters() {
	s.telling.Lock()
	defer s.telling.Unlock()
	s.mu.Lock()
	worker, list := s.link, s.waiting()
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	_, _ = worker.Call(ctx, link.Message{Waiting: &list}) // the next worker gets it with its config
}
