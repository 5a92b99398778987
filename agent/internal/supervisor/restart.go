package supervisor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/agent/internal/ports"
)

const (
	// checkTimeout bounds the new binary's reading of the config.
	checkTimeout = 30 * time.Second
	// handOverTimeout is longer than the worker's own wait, so only a frozen worker reaches it.
	handOverTimeout = 15 * time.Second
)

// restart is a release that has passed its checks, and what it changes.
type restart struct {
	release
	added, removed []*mount
	waiters        []*waiter
	done           chan error
}

// restart hands over to the binary and config that are on disk. Workers that die meanwhile are replaced as ever.
func (s *supervisor) restart(ctx context.Context) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	r, err := s.check(ctx)
	if err != nil {
		err = fmt.Errorf("%w; the old worker goes on", err)
	} else if err = s.submit(ctx, func() error { return s.handOver(ctx, r) }); err == nil {
		err = <-r.done
		s.restoreSubmounts(r.added)
	}
	if err != nil {
		s.log.Error("the restart has failed", "error", err)
	}
	return err
}

func (s *supervisor) check(ctx context.Context) (r restart, err error) {
	r.done = make(chan error, 1)
	if r.binary, err = os.Open(s.path); err != nil {
		return r, fmt.Errorf("cannot open the new binary: %w", err)
	}
	if r.plan, err = readPlan(ctx, r.binary); err == nil {
		err = s.compare(ctx, &r)
	}
	if err != nil {
		return r, errors.Join(err, r.binary.Close())
	}
	return r, nil
}

// readPlan has a binary read the agent's command line and config. That also shows that it runs.
func readPlan(ctx context.Context, binary *os.File) (plan link.Plan, err error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), binary.Fd()))
	output, complaint := &capped{room: link.MaxFrame}, &capped{room: 1024}
	cmd.Args, cmd.Env, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = os.Args, link.Checker.Environment(), output, complaint, time.Second
	err = cmd.Run()
	line, _, _ := strings.Cut(complaint.kept.String(), "\n")
	if reason, ours := strings.CutPrefix(line, "pagemesh: "); err != nil && ours {
		return plan, errors.New(reason)
	}
	if err == nil && (link.Decoder.Unmarshal(output.kept.Bytes(), &plan) != nil || plan.RunDir == "") {
		err = errors.New("it does not answer as pagemesh does")
	}
	if err != nil {
		return plan, fmt.Errorf("the new binary %q does not work: %w", binary.Name(), err)
	}
	return plan, nil
}

// capped keeps the start of what is written to it.
type capped struct {
	kept bytes.Buffer
	room int
}

func (c *capped) Write(p []byte) (int, error) {
	c.kept.Write(p[:min(len(p), c.room-c.kept.Len())])
	return len(p), nil
}

// compare finds out what a plan changes, and whether that can be done.
func (s *supervisor) compare(ctx context.Context, r *restart) (err error) {
	old, wanted, all := s.current().plan, slices.Clone(r.plan.Mounts), slices.Clone(r.plan.Mounts)
	for _, m := range s.covering() {
		switch i := slices.Index(wanted, m.Spec); {
		case i >= 0:
			wanted, m.byCommand = slices.Delete(wanted, i, i+1), false
		case m.byCommand:
			all = append(all, m.Spec)
		default:
			r.removed = append(r.removed, m)
		}
	}
	for _, w := range s.allWaiters() {
		if w.byCommand && !slices.Contains(wanted, w.spec) {
			all, r.waiters = append(all, w.spec), append(r.waiters, w)
		}
	}
	if err := cover.Check(all, r.plan.Own); err != nil {
		return err
	}
	if r.plan.RunDir != old.RunDir {
		return errors.New("a restart cannot change run-dir; stop and start the agent for that")
	}
	for _, spec := range wanted {
		if i := slices.IndexFunc(r.removed, func(m *mount) bool { return overlap(m.Spec, spec) }); i >= 0 {
			return fmt.Errorf("a restart cannot change the mount at %q; remove it with pagemesh unmount first", r.removed[i].Spec.At)
		}
	}
	// The worker says so if it must do without the lane.
	if err := ports.Try(r.plan.Listen, old.Listen.Port()); err != nil && !errors.Is(err, ports.ErrLane) {
		return fmt.Errorf("cannot listen on %s: %w", r.plan.Listen, err)
	}
	var absent []*waiter
	r.added, absent, err = s.prepare(ctx, wanted)
	r.waiters = append(r.waiters, absent...)
	return err
}

func overlap(old, fresh cover.Spec) bool {
	return policy.Within(fresh.Origin, old.At) || policy.Within(fresh.At, old.At) || policy.Within(old.At, fresh.At)
}

// handOver replaces the worker, and reports to r. It fails only if no worker can be had.
func (s *supervisor) handOver(life context.Context, r restart) error {
	refuse := func(err error) {
		closeAll(r.added)
		r.done <- errors.Join(err, r.binary.Close())
	}
	ctx, cancel := context.WithTimeout(context.Background(), handOverTimeout)
	defer cancel()
	switch _, err := s.worker.link.Call(ctx, link.Message{HandOver: true}); {
	case errors.Is(err, link.ErrClosed):
	case ctx.Err() != nil:
		s.log.Warn("the worker does not answer, so it is killed")
	default:
		refuse(fmt.Errorf("%w; the old worker goes on", err))
		return nil
	}
	s.worker.kill()

	if err := s.startWorker(r.release, false, nil); err != nil {
		fatal := s.respawn(s.startLastGood(), s.startLastGood)
		refuse(fmt.Errorf("the new worker has failed: %w; the old binary and config are in use again", err))
		return fatal
	}
	s.mu.Lock()
	old := s.release
	s.release = r.release
	s.mu.Unlock()
	s.logAs(r.plan)
	s.log.Info("handed over", "worker", s.worker.Pid)

	errs := []error{old.binary.Close()}
	for _, m := range r.removed {
		errs = append(errs, s.uncover(m, false))
	}
	s.setWaiters(life, r.waiters)
	ctx, cancel = startContext()
	defer cancel()
	r.done <- errors.Join(append(errs, s.cover(ctx, r.added))...)
	return nil
}
