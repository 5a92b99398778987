package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// originTimeout bounds a mount's wait for its origin's server.
const originTimeout = 30 * time.Second

func (s *supervisor) answer(ctx context.Context, r control.Request, uid uint32) (reply control.Reply, err error) {
	switch {
	case uid != 0:
		err = errors.New("only root may change the agent")
	case r.Command == control.Restart:
		err = s.restart(ctx)
	case r.Command == control.AddMount && r.Mount != nil:
		err = s.addMount(ctx, cover.Spec{Origin: string(r.Mount.Origin), At: string(r.Mount.At), Export: r.Mount.Export}, r.Mount.Consistency)
	case r.Command == control.RemoveMount && r.Mount != nil:
		reply.InUse, err = s.removeMount(ctx, string(r.Mount.At))
	default:
		err = fmt.Errorf("the running supervisor does not know the command %.80q; stop and start the agent", r.Command)
	}
	return reply, err
}

// submit hands a task to the goroutine of Run, and does not wait for its end.
func (s *supervisor) submit(ctx context.Context, do func() error) error {
	select {
	case s.tasks <- do:
		return nil
	case <-ctx.Done():
		return errors.New("the agent is stopping")
	}
}

// covering returns the mounts that are in the mount table.
func (s *supervisor) covering() []*mount {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.mounts), func(m *mount) bool { return m.uncovered })
}

// addMount does nothing if that very mount is there.
func (s *supervisor) addMount(ctx context.Context, spec cover.Spec, mode policy.Mode) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	mounts := s.covering()
	if i := slices.IndexFunc(mounts, func(m *mount) bool { return m.Spec == spec }); i >= 0 {
		if mode != (policy.Mode{}) && mode != mounts[i].Consistency && mode != s.configuredMode(spec.At) {
			return fmt.Errorf("%q is covered already; change its mode with pagemesh policy set", spec.At)
		}
		return nil
	}
	var specs []cover.Spec
	for _, m := range mounts {
		specs = append(specs, m.Spec)
	}
	for _, w := range s.allWaiters() {
		if w.spec == spec {
			return fmt.Errorf("the agent is waiting to cover %q; pagemesh status says why", spec.At)
		}
		specs = append(specs, w.spec)
	}
	if err := cover.Check(append(specs, spec), s.current().plan.Own); err != nil {
		return err
	}
	bounded, cancel := context.WithTimeoutCause(ctx, originTimeout, fmt.Errorf("the server of %q has not answered for %v", spec.Origin, originTimeout))
	defer cancel()
	// Whoever names an empty directory now can see that it is empty.
	m, err := s.awaitOrigin(bounded, spec, cover.Mounted)
	if err != nil {
		return err
	}
	m.byCommand, m.Consistency = true, mode
	return s.add(ctx, m)
}

// add covers one more origin. It takes the mount over, also if it fails. The caller holds s.changing.
func (s *supervisor) add(ctx context.Context, m *mount) error {
	done := make(chan error, 1)
	err := checkDistinct(m, s.allMounts())
	if err == nil {
		err = s.submit(ctx, func() error {
			ctx, cancel := startContext()
			defer cancel()
			done <- s.cover(ctx, []*mount{m})
			return nil
		})
	}
	if err != nil {
		m.close()
		return err
	}
	defer s.restoreSubmounts([]*mount{m})
	return <-done
}

func (s *supervisor) configuredMode(at string) policy.Mode {
	var settings link.Settings
	_ = link.Decoder.Unmarshal(s.current().plan.Settings, &settings) // those of a later release may name no mode that we know
	return settings.Modes[at]
}

// removeMount reports whether programs are still inside.
func (s *supervisor) removeMount(ctx context.Context, at string) (inUse bool, err error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	waiters := s.allWaiters()
	if i := slices.IndexFunc(waiters, func(w *waiter) bool { return w.spec.At == at }); i >= 0 {
		s.setWaiters(ctx, slices.Delete(waiters, i, i+1))
		return false, nil
	}
	mounts := s.covering()
	i := slices.IndexFunc(mounts, func(m *mount) bool { return m.Spec.At == at })
	if i < 0 {
		return false, fmt.Errorf("this agent has no mount at %q; pagemesh status lists its mounts", at)
	}
	if err := s.uncover(mounts[i], false); err != nil {
		return false, err
	}
	s.log.Info("uncovered an origin", "at", at)
	return !wait.For(mounts[i].closed, exitGrace), nil
}
