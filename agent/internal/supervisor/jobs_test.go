package supervisor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/internal/warm"
)

func jobNamed(id string) control.Job {
	return control.Job{ID: control.JobID(id), Paths: []control.Path{control.Path("/a")}}
}

func TestJobLastsWhileItIsAskedAbout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			all     jobs
			running atomic.Int64
		)
		work := func(ctx context.Context, _ control.Job, report func(warm.Progress)) error {
			running.Add(1)
			defer running.Add(-1)
			report(warm.Progress{Files: 3})
			<-ctx.Done()
			return ctx.Err()
		}
		for i := range maxJobs + 1 {
			if _, err := all.run(jobNamed(fmt.Sprint(i)), work); (err != nil) != (i == maxJobs) {
				t.Fatalf("job %d: %v", i, err)
			}
		}
		for range 3 {
			time.Sleep(jobPatience - time.Second)
			if p, err := all.run(jobNamed("0"), work); err != nil || p.Files != 3 || p.Done {
				t.Fatalf("the progress is %+v (%v)", p, err)
			}
		}
		if running.Load() != 1 {
			t.Errorf("%d jobs run, and one is asked about", running.Load())
		}
		time.Sleep(jobPatience)
		synctest.Wait()
		if _, err := all.run(control.Job{ID: "0"}, work); err == nil || !strings.Contains(err.Error(), "is gone") || running.Load() != 0 {
			t.Errorf("%d jobs run that nobody asks about (%v)", running.Load(), err)
		}
	})
}

func TestJobThatDiesHasFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var all jobs
		work := func(context.Context, control.Job, func(warm.Progress)) error { return errors.New("signal: killed") }
		_, _ = all.run(jobNamed("a"), work)
		synctest.Wait()
		if p, err := all.run(control.Job{ID: "a"}, work); err != nil || !p.Done || p.Failed != 1 || !strings.Contains(p.Errors[0], "signal: killed") {
			t.Errorf("the progress is %+v (%v)", p, err)
		}
	})
}
