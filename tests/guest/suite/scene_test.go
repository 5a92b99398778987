//go:build guest

package suite_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// scene is a fresh directory on the server, and the ways to reach it.
type scene struct {
	*testing.T
	cluster guestlab.Cluster
	dir     string   // below the export
	notes   []string // what the steps saw, for comparison
}

// newScene makes a directory in which everyone may write, inside the export's directory parent.
func newScene(t *testing.T, cluster guestlab.Cluster, parent string) *scene {
	t.Helper()
	watch(t, cluster)
	s := &scene{T: t, cluster: cluster}
	dir, err := os.MkdirTemp(filepath.Join(guestlab.Export, parent), "scene")
	s.must(err)
	s.must(os.Chmod(dir, 0o777))
	s.dir = strings.TrimPrefix(dir, guestlab.Export)
	t.Cleanup(func() {
		// A late release may still remove a name of NFS's own.
		s.eventually(func() error { return os.RemoveAll(dir) })
	})
	return s
}

// on returns the path of name on a node; a, b and c do so for the cluster's first three.
func (s *scene) on(node *guestlab.Node, name string) string {
	return filepath.Join(node.Dir, s.dir, name)
}
func (s *scene) a(name string) string { return s.on(s.cluster[0], name) }
func (s *scene) b(name string) string { return s.on(s.cluster[1], name) }
func (s *scene) c(name string) string { return s.on(s.cluster[2], name) }

// outsider returns the path of name on a client that runs no agent.
func (s *scene) outsider(name string) string { return s.on(outsider, name) }

// beneath returns the path of name on node a's NFS mount, bypassing the agent.
func (s *scene) beneath(name string) string { return filepath.Join(s.cluster[0].Beneath, s.dir, name) }

// server returns the path of name on the server's own disk.
func (s *scene) server(name string) string { return filepath.Join(guestlab.Export, s.dir, name) }

// note records something that must be the same through pagemesh as on plain NFS.
func (s *scene) note(what, seen string) { s.notes = append(s.notes, what+": "+seen) }

// noteErr notes how a call ended, and says whether it succeeded.
func (s *scene) noteErr(what string, err error) bool {
	s.note(what, outcome(err))
	return err == nil
}

// outcome names an error without the paths, which differ between mounts.
func outcome(err error) string {
	if err == nil {
		return "ok"
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return unix.ErrnoName(errno)
	}
	return err.Error()
}

// compare runs the steps as alice on plain NFS and through pagemesh. Their
// assertions must hold on both, and their notes must agree.
func compare(t *testing.T, steps func(*scene)) {
	t.Helper()
	usual(t)
	// Side by side, the two spend their waits together.
	var want, got []string
	var both sync.WaitGroup
	both.Go(func() { want = record(t, "nfs", oracle, "", steps) })
	both.Go(func() { got = record(t, "pagemesh", covered, "", steps) })
	both.Wait()
	agree(t, want, got)
}

// compareIn is compare for steps that need one of the server's small file systems to themselves.
func compareIn(t *testing.T, parent string, steps func(*scene)) {
	t.Helper()
	usual(t)
	agree(t, record(t, "nfs", oracle, parent, steps), record(t, "pagemesh", covered, parent, steps))
}

func record(t *testing.T, name string, cluster guestlab.Cluster, parent string, steps func(*scene)) (notes []string) {
	t.Run(name, func(t *testing.T) {
		s := newScene(t, cluster, parent)
		alice.Do(func() { steps(s) })
		notes = s.notes
	})
	return notes
}

func agree(t *testing.T, want, got []string) {
	t.Helper()
	if t.Failed() {
		return
	}
	differences := 0
	for i := range min(len(want), len(got)) {
		if got[i] == want[i] {
			continue
		}
		differences++
		if differences == 1 {
			t.Logf("before the first difference:\n%s", strings.Join(want[max(0, i-20):i], "\n"))
		}
		if differences <= 8 {
			t.Errorf("\n     nfs: %s\npagemesh: %s", want[i], got[i])
		}
	}
	if differences > 0 || len(got) != len(want) {
		t.Errorf("%d notes differ; NFS gave %d and pagemesh %d", differences, len(want), len(got))
	}
}

// play runs the steps as alice on one cluster, for steps that state their own right result.
func play(t *testing.T, cluster guestlab.Cluster, steps func(*scene)) {
	t.Helper()
	usual(t)
	s := newScene(t, cluster, "")
	alice.Do(func() { steps(s) })
}

func (s *scene) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// refused asserts that a call failed with one of the given errors.
func (s *scene) refused(what string, err error, want ...unix.Errno) {
	s.Helper()
	for _, errno := range want {
		if errors.Is(err, errno) {
			return
		}
	}
	s.Errorf("%s: %s, want %v", what, outcome(err), want)
}

func (s *scene) eventually(check func() error) {
	s.Helper()
	s.must(poll.Until(check))
}

// settle waits until a file is old enough for agents to keep and share its
// pages. Without that, a test of staleness would find no cache to go stale.
func (s *scene) settle(name string) {
	s.Helper()
	changed := s.stat(s.server(name)).Ctim
	time.Sleep(time.Until(time.Unix(changed.Unix()).Add(guestlab.Settle + 50*time.Millisecond)))
}

// nextTick waits until the server's clock, which moves in steps, has moved.
// NFSv3 itself cannot tell apart two changes within one step.
func nextTick() {
	var start, now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_REALTIME, &start) // fails only for an unknown clock
	for now.Nano() <= start.Nano() {
		time.Sleep(time.Millisecond)
		_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now)
	}
}

// start runs f as alice in the background. The test collects its result with finish.
func start(f func() error) <-chan error {
	result := make(chan error, 1)
	go alice.Do(func() { result <- f() })
	return result
}

func (s *scene) finish(result <-chan error) error {
	s.Helper()
	select {
	case err := <-result:
		return err
	case <-time.After(poll.Patience):
		s.Fatalf("a call hangs:\n%s", blockedThreads())
		return nil
	}
}

func (s *scene) finishAll(results []<-chan error) (err error) {
	s.Helper()
	for _, result := range results {
		err = errors.Join(err, s.finish(result))
	}
	return err
}
