//go:build guest

package suite_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// load keeps node a busy with appends, reads and changes of names.
type load struct {
	s       *scene
	stopped atomic.Bool
	rounds  [3]atomic.Int64 // of each worker
	workers []<-chan error
	appends []error // how the append of each numbered line ended
}

// startLoad starts the load. Calls may fail with the tolerated errors only.
func startLoad(s *scene, tolerated ...error) *load {
	l := &load{s: s}
	data := noise(2, block)
	s.cached("load", data)
	log := s.open(s.a("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	for i, step := range []func(round int64) error{
		func(round int64) error {
			_, err := log.Write(logLine(int(round)))
			l.appends = append(l.appends, err)
			return err
		},
		func(int64) error { return errors.Join(holds(s.a("load"), data), dropPages(s.a("load"), 0, 0)) },
		func(round int64) error { return makeAndRemove(s.a(fmt.Sprint("name", round))) },
	} {
		l.workers = append(l.workers, start(func() error {
			for ; !l.stopped.Load(); l.rounds[i].Add(1) {
				err := step(l.rounds[i].Load())
				if err != nil && !slices.ContainsFunc(tolerated, func(e error) bool { return errors.Is(err, e) }) {
					return err
				}
			}
			return nil
		}))
	}
	s.Cleanup(func() { l.stopped.Store(true) })
	l.awaitProgress()
	return l
}

func logLine(number int) []byte { return fmt.Appendf(nil, "%07d\n", number) }

func makeAndRemove(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err == nil {
		err = file.Close()
	}
	if err == nil {
		err = unix.Rename(path, path+".done")
	}
	if err == nil {
		err = unix.Unlink(path + ".done")
	}
	return err
}

// awaitProgress waits until each worker has begun and ended a round.
func (l *load) awaitProgress() {
	l.s.Helper()
	for i, worker := range l.workers {
		before := l.rounds[i].Load()
		err := poll.Until(func() error {
			if len(worker) > 0 {
				l.s.Fatalf("worker %d of the load: %v", i, <-worker)
			}
			if l.rounds[i].Load() < before+2 {
				return fmt.Errorf("worker %d of the load is stuck", i)
			}
			return nil
		})
		if err != nil {
			l.s.Fatalf("%v\n%s", err, blockedThreads())
		}
	}
}

// stop ends the load, and checks that the log has each acknowledged line once,
// in order, and each failed one once at most.
func (l *load) stop() {
	l.s.Helper()
	l.stopped.Store(true)
	l.s.must(l.s.finishAll(l.workers))
	l.s.must(appendTo(l.s.a("log"), nil)) // its close sends what is left
	rest, err := os.ReadFile(l.s.server("log"))
	l.s.must(err)
	failed := 0
	for number, err := range l.appends {
		var found bool
		rest, found = bytes.CutPrefix(rest, logLine(number))
		if !found && err == nil {
			l.s.Fatalf("in place of line %d the log has %.24q", number, rest)
		}
		if err != nil {
			failed++
		}
	}
	if len(rest) > 0 {
		l.s.Errorf("the log ends with an extra %.24q", rest)
	}
	l.s.Logf("%d appends, of which %d failed", len(l.appends), failed)
}
