// Package profile takes the Go runtime's profiles of this process.
package profile

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"runtime"
	"runtime/pprof"
	"runtime/trace"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh/internal/spelling"
)

const (
	// MaxTime is the longest that a profile records for.
	MaxTime = 5 * time.Minute
	// A recording is stopped at enough bytes. The rest of maxSize is for what the runtime has yet to flush.
	enough, maxSize = 24 << 20, 40 << 20
)

// Kinds are the profiles that there are.
var Kinds = []string{"cpu", "heap", "allocs", "block", "mutex", "goroutine", "trace", "memstats"}

// Request asks for a profile of one of the Kinds.
type Request struct {
	Kind string `json:"kind"`
	// Time is how long cpu, block, mutex and trace record for. The others are snapshots.
	Time time.Duration `json:"time"`
}

// Result is a profile as go tool pprof or go tool trace reads it. That of memstats is a runtime.MemStats in JSON.
type Result struct {
	Data []byte `json:"data"`
	// Full says that the recording was stopped before its time, for its size.
	Full bool `json:"full,omitempty"`
}

// Check refuses an unknown kind, and a time out of range.
func (r Request) Check() error {
	if !slices.Contains(Kinds, r.Kind) {
		return fmt.Errorf("unknown profile %.80q; the nearest is %q", r.Kind, spelling.Nearest(r.Kind, Kinds))
	}
	if r.Time <= 0 || r.Time > MaxTime {
		return fmt.Errorf("--time is %v; it must be above 0, and at most %v", r.Time, MaxTime)
	}
	return nil
}

// recording is the request that records now. The runtime's switches are the whole process's, so there is one at most.
var recording atomic.Pointer[Request]

// Take returns a profile. If ctx ends first, it turns off what it has turned on, and fails.
func Take(ctx context.Context, r Request) (*Result, error) {
	if err := r.Check(); err != nil {
		return nil, err
	}
	wait, stop := context.WithTimeout(ctx, r.Time)
	defer stop()
	out := &output{stop: stop}
	var err error
	switch r.Kind {
	case "memstats":
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		err = json.NewEncoder(out).Encode(&stats)
	case "heap", "allocs":
		runtime.GC() // these tell of the last collection
		fallthrough
	case "goroutine":
		err = pprof.Lookup(r.Kind).WriteTo(out, 0)
	default:
		err = r.record(wait, out)
	}
	switch {
	case err != nil:
		return nil, err
	case out.size > maxSize:
		return nil, fmt.Errorf("the profile has more than the limit of %d bytes; give a shorter --time", maxSize)
	}
	return &Result{Data: out.data.Bytes(), Full: r.Kind == "trace" && out.size > enough}, ctx.Err()
}

// record runs until ctx ends.
func (r Request) record(ctx context.Context, out io.Writer) error {
	for !recording.CompareAndSwap(nil, &r) {
		if other := recording.Load(); other != nil {
			return fmt.Errorf("another profile (%s, for %v) is running; wait for its end, or end its command", other.Kind, other.Time)
		}
	}
	defer recording.Store(nil)
	switch r.Kind {
	case "cpu":
		if err := pprof.StartCPUProfile(out); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	case "trace":
		if err := trace.Start(out); err != nil {
			return err
		}
		defer trace.Stop()
	case "block":
		runtime.SetBlockProfileRate(1)
		defer runtime.SetBlockProfileRate(0)
	case "mutex":
		runtime.SetMutexProfileFraction(1)
		defer runtime.SetMutexProfileFraction(0)
	}
	<-ctx.Done()
	if samples := pprof.Lookup(r.Kind); samples != nil {
		return samples.WriteTo(out, 0)
	}
	return nil
}

// output keeps at most maxSize bytes, and calls stop once it has enough. The runtime ignores a writer's errors.
type output struct {
	data bytes.Buffer
	size int
	stop func()
}

func (o *output) Write(p []byte) (int, error) {
	o.size += len(p)
	if o.size > enough {
		o.stop()
	}
	if o.size <= maxSize {
		o.data.Write(p)
	}
	return len(p), nil
}
