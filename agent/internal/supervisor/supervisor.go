// Package supervisor is the agent's parent process. It owns the mounts, their
// /dev/fuse descriptors and the memory that outlives a worker, and keeps one
// worker running on them.
//
// It must never touch a path that it covers: it would wait for a worker that it alone can start.
package supervisor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/logs"
	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// After maxDeaths of the worker within deathWindow, the agent gives up.
	maxDeaths   = 5
	deathWindow = 10 * time.Second
	// stopTimeout bounds the wait for the worker to leave the cluster.
	stopTimeout = 5 * time.Second
	// exitGrace is how long a stop waits to see whether programs keep the worker busy.
	exitGrace = time.Second
)

// release is a binary and the config that it has read.
type release struct {
	binary *os.File
	plan   link.Plan
	// tuned are the settings that have been changed since.
	tuned settings.Choices
}

type supervisor struct {
	log     *slog.Logger
	logs    logs.Switch
	path    string // of the binary
	runDir  *runDir
	lookups lookups
	jobs    jobs
	// tasks are for the goroutine of Run. An error of one ends the agent.
	tasks chan func() error
	// changing is held through a restart, and while a mount is added or removed.
	changing sync.Mutex
	// telling is held while the worker is told of the waiters, so that it hears of the last change last.
	telling sync.Mutex

	// These belong to the goroutine of Run.
	table  *fdTable
	tables uint32
	worker *worker
	deaths []time.Time

	mu        sync.Mutex // guards the rest; nothing blocks under it
	release   release
	mounts    []*mount
	waiters   []*waiter
	link      *link.Conn // the worker's, for other goroutines than Run's
	lastMount link.MountID
	known     []netip.AddrPort
	live      []byte // link.Message.Live
}

// Run covers the origins of a plan until ctx ends. path is where the binary is installed.
func Run(ctx context.Context, plan link.Plan, path string) error {
	s := &supervisor{path: path, lookups: make(lookups, maxLookups), tasks: make(chan func() error), release: release{plan: plan}}
	s.log = s.logs.Logger(os.Stderr)
	s.logAs(plan)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, unix.SIGHUP)
	defer signal.Stop(hangups)
	// A log that nobody reads any more must not end the agent.
	signal.Ignore(unix.SIGPIPE)
	defer s.close()
	// Lookups outlast ctx, because the mounts are still served during a stop.
	serving, stopped := context.WithCancel(context.Background())
	defer stopped()
	go s.lookups.run(serving, s.log)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := s.start(ctx); err != nil {
		s.abandon()
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	// A change that has begun is finished, even if its client leaves.
	go control.Serve(s.runDir.supervisor, func(_ context.Context, r control.Request, uid uint32) (control.Reply, error) {
		return s.answer(ctx, r, uid)
	})
	go s.watchMountTable(ctx)
	s.notify(daemon.SdNotifyReady)
	checks := time.Tick(watchdog() / 4) // nil for 0

	for {
		var err error
		select {
		case <-ctx.Done():
			s.notify(daemon.SdNotifyStopping)
			return s.stop()
		case <-checks:
			s.notify(daemon.SdNotifyWatchdog)
		case <-hangups:
			go func() { _ = s.restart(ctx) }() // it logs its failure
		case do := <-s.tasks:
			err = do()
		case <-s.worker.exited:
			err = s.respawn(s.worker.cause(), s.startLastGood)
		}
		if err != nil {
			s.abandon()
			return err
		}
	}
}

func (s *supervisor) logAs(plan link.Plan) {
	s.logs.Level.Set(plan.LogLevel)
	s.logs.JSON.Store(plan.LogJSON)
}

// start mounts nothing until the worker has its ports.
func (s *supervisor) start(ctx context.Context) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("the agent needs root, to mount and to act as each user; run it with sudo")
	}
	// Inherited by the other processes. A container may refuse it, and the agent works without.
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0)
	if s.release.binary, err = os.Open("/proc/self/exe"); err != nil {
		return fmt.Errorf("cannot open the agent's own binary: %w; mount /proc", err)
	}
	if s.runDir, err = claimRunDir(s.release.plan.RunDir, s.abortLeftovers); err != nil {
		return err
	}
	added, absent, err := s.prepare(ctx, s.release.plan.Mounts)
	if err != nil {
		return err
	}
	s.waiters = absent // for the worker's first status
	if err := s.startWorker(s.current(), false, added); err != nil {
		return err
	}
	s.restoreSubmounts(added)
	s.setWaiters(ctx, absent)
	s.log.Info("serving", "worker", s.worker.Pid, "listen", s.release.plan.Listen)
	return nil
}

// abortLeftovers frees a supervisor that was killed together with its worker during
// a purge. It waits for a READ that nobody will answer, and keeps the mount from failing.
func (s *supervisor) abortLeftovers() {
	for _, spec := range s.release.plan.Mounts {
		if err := cover.AbortAt(spec.At, s.log); err != nil {
			s.log.Error("cannot remove a dead agent's mount", "error", err)
		}
	}
}

func (s *supervisor) current() release {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.release
}

// respawn calls start until a worker runs, without a pause: programs are waiting. It fails if workers keep dying.
func (s *supervisor) respawn(cause error, start func() error) error {
	for cause != nil {
		s.deaths = append(slices.DeleteFunc(s.deaths, func(t time.Time) bool { return time.Since(t) > deathWindow }), time.Now())
		if len(s.deaths) >= maxDeaths {
			return fmt.Errorf("the worker has died %d times in %v (last: %w); the origins are uncovered, and the log above has the causes", maxDeaths, deathWindow, cause)
		}
		s.log.Error("the worker has died; starting another", "cause", cause)
		cause = start()
	}
	return nil
}

// stop uncovers the origins. The worker goes on serving the programs that are inside.
func (s *supervisor) stop() error {
	if s.table != nil {
		s.table.thaw() // nobody would replace a frozen worker any more
	}
	if s.worker.gone() {
		_ = s.startLastGood() // for those inside, if it can be done
	}
	var errs []error
	for _, m := range s.allMounts() {
		errs = append(errs, s.uncover(m, true))
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	if s.worker == nil {
		return errors.Join(errs...)
	}
	if _, err := s.worker.link.Call(ctx, link.Message{Stop: true}); err != nil {
		s.log.Warn("the worker has not confirmed that it left the cluster", "error", err)
	}
	s.worker.link.Close()
	if !wait.For(s.worker.exited, exitGrace) {
		s.log.Info("programs still use the mounts; the worker stays until they leave", "worker", s.worker.Pid)
	}
	return errors.Join(errs...)
}

// abandon ends the mounts and the worker, so that covered paths fall through to the origins.
func (s *supervisor) abandon() {
	s.saveSubmounts()
	for _, m := range s.allMounts() {
		if err := m.Abort(m.site, s.log); err != nil {
			s.log.Error("an origin stays covered", "error", err)
		}
	}
	if s.worker != nil {
		s.worker.kill()
	}
	if s.table != nil {
		s.table.kill() // the keeper has the worker's ports and locks
	}
}

// saveSubmounts tries one more worker, without which there is no way to the mounts that were made on ours.
func (s *supervisor) saveSubmounts() {
	table, _ := cover.ReadTable() // Abort reports it
	withSubmounts := slices.DeleteFunc(s.covering(), func(m *mount) bool { return !table.HasSubmounts(&m.Mount) })
	if len(withSubmounts) == 0 {
		return
	}
	s.log.Error("giving up; first moving the mounts below the covered paths")
	if (s.worker == nil || s.worker.gone()) && s.startLastGood() != nil {
		return
	}
	for _, m := range withSubmounts {
		_ = s.uncover(m, true) // so does this
	}
}

func (s *supervisor) close() {
	if s.table != nil {
		s.table.close()
	}
	if s.runDir != nil {
		s.runDir.close()
	}
	closeAll(s.allMounts())
}
