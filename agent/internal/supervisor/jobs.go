package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/warm"
)

const (
	maxJobs = 16
	// jobPatience is how long a job goes on, and is remembered, after it was last asked about.
	jobPatience = 15 * time.Second
)

// jobs warms and evicts files for other nodes. Each job is a link.Child.
type jobs struct {
	mu  sync.Mutex // guards all, and the progress of each
	all map[control.JobID]*job
}

type job struct {
	progress warm.Progress
	expiry   *time.Timer
}

// run starts a job's work if it is new, and returns its progress.
func (j *jobs) run(spec control.Job, work func(context.Context, control.Job, func(warm.Progress)) error) (*warm.Progress, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if known := j.all[spec.ID]; known != nil {
		known.expiry.Reset(jobPatience)
		return new(known.progress), nil
	}
	running := 0
	for _, other := range j.all {
		if !other.progress.Done {
			running++
		}
	}
	switch {
	case len(spec.Paths) == 0:
		return nil, errors.New("the job is gone: the agent was stopped, or out of reach for too long")
	case running >= maxJobs:
		return nil, fmt.Errorf("%d jobs are running, which is the limit; try again later", maxJobs)
	case j.all == nil:
		j.all = map[control.JobID]*job{}
	}
	ctx, cancel := context.WithCancel(context.Background())
	started := &job{expiry: time.AfterFunc(jobPatience, func() {
		cancel()
		j.mu.Lock()
		defer j.mu.Unlock()
		delete(j.all, spec.ID)
	})}
	j.all[spec.ID] = started
	go func() {
		err := work(ctx, spec, func(p warm.Progress) {
			j.mu.Lock()
			defer j.mu.Unlock()
			started.progress = p
		})
		j.mu.Lock()
		defer j.mu.Unlock()
		if !started.progress.Done {
			started.progress.Fail(fmt.Sprint("the job has ended early: ", err))
			started.progress.Done = true
		}
	}()
	return new(started.progress), nil
}

func runJobProcess(ctx context.Context, spec control.Job, report func(warm.Progress)) error {
	child, err := link.Job.Start(ctx, "pagemesh-job")
	if err != nil {
		return err
	}
	defer keepRunning(child.Process)()
	_ = child.Encode(spec) // if it fails, the process says why
	for {
		var p warm.Progress
		if child.Decode(&p) != nil {
			return child.Wait()
		}
		report(p)
	}
}

// RunJob is a job's process. It reads a control.Job, becomes its user, and prints its progress.
func RunJob() error {
	var spec control.Job
	if err := link.Decoder.NewDecoder(os.Stdin).Decode(&spec); err != nil {
		return fmt.Errorf("read the job: %w", err)
	}
	if spec.Action != warm.Warm && spec.Action != warm.Evict {
		return fmt.Errorf("unknown action %q", spec.Action)
	}
	// Unlike the agent, this is fair game when memory runs out.
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("0"), 0)
	if err := cmp.Or(syscall.Setgroups(spec.As.Groups), syscall.Setgid(spec.As.GID), syscall.Setuid(spec.As.UID)); err != nil {
		return fmt.Errorf("become user %d: %w", spec.As.UID, err)
	}
	var paths []string
	for _, p := range spec.Paths {
		paths = append(paths, string(p))
	}
	var disk warm.Disk
	if len(spec.RunDir) > 0 && !spec.RAMOnly {
		disk = control.DiskOf(string(spec.RunDir))
	}
	out := cbor.NewEncoder(os.Stdout)
	return out.Encode(warm.Run(context.Background(), spec.Action, paths, disk, func(p warm.Progress) {
		if out.Encode(p) != nil {
			os.Exit(1) // the supervisor is gone, and a read may never return
		}
	}))
}
