package supervisor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/warm"
)

const (
	maxJobs = 16
	// jobPatience is how long a job goes on, and is remembered, after it was last asked about.
	jobPatience = 15 * time.Second
	reportEvery = 100 * time.Millisecond
)

// jobs warms and evicts files for other nodes. Like the revisitor, each job needs a process that holds no /dev/fuse.
type jobs struct {
	mu  sync.Mutex // guards all, and the progress of each
	all map[control.JobID]*job
}

type job struct {
	progress warm.Progress
	expiry   *time.Timer
}

// run starts a job if it is new, and returns its progress.
func (j *jobs) run(spec control.Job) (*warm.Progress, error) {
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
		err := j.follow(ctx, spec, started)
		j.mu.Lock()
		defer j.mu.Unlock()
		if !started.progress.Done {
			started.progress.Fail(fmt.Sprint("the job has ended early: ", err))
			started.progress.Done = true
		}
	}()
	return new(started.progress), nil
}

func (j *jobs) follow(ctx context.Context, spec control.Job, started *job) error {
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args, cmd.Env, cmd.Dir, cmd.Stderr = []string{"pagemesh-job"}, link.Job.Environment(), "/", os.Stderr
	input, err1 := cmd.StdinPipe()
	output, err2 := cmd.StdoutPipe()
	if err := cmp.Or(err1, err2, cmd.Start()); err != nil {
		return err
	}
	defer keepRunning(cmd.Process)()
	_ = json.NewEncoder(input).Encode(spec) // if it fails, the process says why
	for decoder := json.NewDecoder(output); ; {
		var p warm.Progress
		if decoder.Decode(&p) != nil {
			return cmd.Wait()
		}
		j.mu.Lock()
		started.progress = p
		j.mu.Unlock()
	}
}

// RunJob is a job's process. It reads a control.Job, becomes its user, and prints its progress.
func RunJob() error {
	var spec control.Job
	if err := json.NewDecoder(os.Stdin).Decode(&spec); err != nil {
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
	var work warm.Job
	if len(spec.RunDir) > 0 && !spec.RAMOnly {
		work.Disk = control.DiskOf(string(spec.RunDir))
	}
	go work.Run(context.Background(), spec.Action, paths)
	return report(os.Stdout, &work)
}

// report ends with the job, or with the supervisor.
func report(out io.Writer, work *warm.Job) error {
	for encoder := json.NewEncoder(out); ; time.Sleep(reportEvery) {
		p := work.Progress()
		if err := encoder.Encode(p); err != nil || p.Done {
			return err
		}
	}
}
