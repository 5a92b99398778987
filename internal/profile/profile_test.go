package profile

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestSamplingLastsAsLongAsItsCaller(t *testing.T) {
	// For a young process's first such profile, the runtime sleeps while it times the processor. That would move the test's clock.
	if _, err := Take(t.Context(), Request{"mutex", time.Nanosecond}); err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		rate := func() int { return runtime.SetMutexProfileFraction(-1) }
		ctx, leave := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			_, err := Take(ctx, Request{"mutex", MaxTime})
			ended <- err
		}()
		synctest.Wait()
		if rate() == 0 {
			t.Error("sampling is off during the profile")
		}
		if _, err := Take(ctx, Request{"block", time.Second}); err == nil || !strings.Contains(err.Error(), "another profile (mutex, for 5m0s)") {
			t.Errorf("a second recording: %v", err)
		}
		if _, err := Take(ctx, Request{"goroutine", time.Second}); err != nil {
			t.Errorf("a snapshot during a recording: %v", err)
		}
		start := time.Now()
		leave()
		if err := <-ended; !errors.Is(err, context.Canceled) || rate() != 0 || time.Since(start) != 0 {
			t.Errorf("%v after the caller has left: %v, and the rate is %d", time.Since(start), err, rate())
		}
		if _, err := Take(t.Context(), Request{"block", time.Minute}); err != nil || time.Since(start) != time.Minute {
			t.Errorf("the next recording took %v: %v", time.Since(start), err)
		}
	})
}

func TestOutputIsBounded(t *testing.T) {
	stopped := false
	out := output{stop: func() { stopped = true }}
	for megabyte := make([]byte, 1<<20); out.size < 2*maxSize; {
		_, _ = out.Write(megabyte)
		if stopped != (out.size > enough) || out.data.Len() != min(out.size, maxSize) {
			t.Fatalf("after %d bytes it keeps %d, and stopped is %v", out.size, out.data.Len(), stopped)
		}
	}
}
