package cost

import (
	"bytes"
	"os"
	"runtime"
	"runtime/trace"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func answer(done chan<- bool) { done <- true }

func TestHandOffsCountsEachGoroutineThatIsStarted(t *testing.T) {
	const started = 100
	var recording bytes.Buffer
	before := time.Now()
	if err := trace.Start(&recording); err != nil {
		t.Skip(err)
	}
	done := make(chan bool, 1) // so that answer never waits
	for range started {
		go answer(done)
		<-done
	}
	runtime.GC()
	trace.Stop()

	handOffs, end, err := HandOffs(recording.Bytes())
	if err != nil {
		t.Fatal(err)
	}
	var answers, waits int
	for _, h := range handOffs {
		switch {
		case strings.HasSuffix(h.To, "cost.answer"):
			answers++
		case h.To == "testing.tRunner":
			waits++
		case strings.HasPrefix(h.To, "runtime"):
			t.Errorf("%s counts", h.To)
		}
	}
	if answers < started || waits == 0 || end.Before(before) || end.After(time.Now()) {
		t.Errorf("%d hand-offs to answer, and %d back, in a trace from %v to %v", answers, waits, before, end)
	}
}

func TestSystemCallsAreCounted(t *testing.T) {
	const calls = 10_000
	counter, err := SystemCalls(os.Getpid())
	if err != nil {
		t.Skip("this takes root, and a kernel that traces system calls:", err)
	}
	defer counter.Close()
	for range calls {
		unix.Getppid()
	}
	if count, err := counter.Count(); err != nil || count < calls {
		t.Errorf("counted %d of %d calls: %v", count, calls, err)
	}
}
