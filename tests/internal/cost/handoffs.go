package cost

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"golang.org/x/exp/trace"
)

// A HandOff is work passing to another goroutine: one is created, or one that waited is made runnable, be it by a channel,
// a lock, a timer or the network poller. A goroutine that comes back from a system call has not been handed anything.
type HandOff struct {
	At time.Time
	// To names the goroutine, by the function that it was started with.
	To string
}

// background are the starts of the names of goroutines that do not count: the garbage collector's, the tracer's and gossip's.
var background = []string{"runtime.", "runtime/", "github.com/hashicorp/memberlist."}

// HandOffs returns those in an execution trace, in order, and the time at which the trace ends.
func HandOffs(recording []byte) (handOffs []HandOff, end time.Time, err error) {
	reader, err := trace.NewReader(bytes.NewReader(recording))
	if err != nil {
		return nil, end, fmt.Errorf("read the trace: %w", err)
	}
	var (
		clock     *trace.ClockSnapshot
		receivers []trace.GoID
		// A goroutine that is older than the trace shows its name only later, in one of its stacks.
		names = map[trace.GoID]string{}
	)
	for {
		event, err := reader.ReadEvent()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, end, fmt.Errorf("read the trace: %w", err)
		}
		if event.Kind() == trace.EventSync && event.Sync().ClockSnapshot != nil {
			clock = event.Sync().ClockSnapshot
		}
		if clock == nil || event.Kind() != trace.EventStateTransition {
			continue
		}
		end = clock.Wall.Add(event.Time().Sub(clock.Trace))
		change := event.StateTransition()
		if change.Resource.Kind != trace.ResourceGoroutine {
			continue
		}
		id := change.Resource.Goroutine()
		if names[id] == "" || isWrapper(names[id]) {
			names[id] = cmp.Or(outermost(change.Stack), names[id])
		}
		if from, to := change.Goroutine(); to == trace.GoRunnable && (from == trace.GoWaiting || from == trace.GoNotExist) {
			handOffs, receivers = append(handOffs, HandOff{At: end}), append(receivers, id)
		}
	}
	for i, id := range receivers {
		handOffs[i].To = names[id]
	}
	return slices.DeleteFunc(handOffs, HandOff.inBackground), end, nil
}

func outermost(stack trace.Stack) (function string) {
	for frame := range stack.Frames() {
		if function == "" || !isWrapper(frame.Func) {
			function = frame.Func
		}
	}
	return function
}

// isWrapper knows the functions with which WaitGroup and errgroup start goroutines. They say nothing of the work.
func isWrapper(function string) bool { return strings.HasSuffix(function, "Group).Go.func1") }

func (h HandOff) inBackground() bool {
	return slices.ContainsFunc(background, func(start string) bool { return strings.HasPrefix(h.To, start) })
}
