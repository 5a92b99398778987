package warm

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// readers is how many files are read at once, which hides the round trips of small ones.
	readers = 8
	chunk   = 1 << 20
	// maxErrors bounds the failures that are kept in words. All are counted.
	maxErrors = 10
)

// Action is what is done to each file.
type Action string

// The actions.
const (
	Warm  Action = "warm"
	Evict Action = "evict"
)

// Progress is how far a job has come. The totals grow until the walk has ended.
type Progress struct {
	Files      int64    `json:"files"`
	TotalFiles int64    `json:"total_files"`
	Bytes      int64    `json:"bytes"`
	TotalBytes int64    `json:"total_bytes"`
	Failed     int64    `json:"failed"`
	Errors     []string `json:"errors,omitempty"`
	Done       bool     `json:"done"`
}

// Fail counts a failure.
func (p *Progress) Fail(cause string) {
	p.Failed++
	if len(p.Errors) < maxErrors {
		p.Errors = append(p.Errors, cause)
	}
}

// Plus returns the progress of two jobs together.
func (p Progress) Plus(q Progress) Progress {
	errs := slices.Concat(p.Errors, q.Errors)
	return Progress{
		p.Files + q.Files, p.TotalFiles + q.TotalFiles, p.Bytes + q.Bytes, p.TotalBytes + q.TotalBytes,
		p.Failed + q.Failed, errs[:min(len(errs), maxErrors)], p.Done && q.Done,
	}
}

// job is one run over some paths.
type job struct {
	action Action
	disk   Disk

	mu       sync.Mutex // guards progress
	progress Progress
}

// Run does an action to each file, and goes on past those that fail. Meanwhile it calls report ten times
// a second, in the caller's goroutine. disk, unless it is nil, has the files stored or dropped too.
func Run(ctx context.Context, action Action, paths []string, disk Disk, report func(Progress)) Progress {
	j := &job{action: action, disk: disk}
	ended := wait.Go(func() { j.run(ctx, paths) })
	for !wait.For(ended, 100*time.Millisecond) {
		j.mu.Lock()
		p := j.progress
		j.mu.Unlock()
		report(p)
	}
	j.progress.Done = true
	return j.progress
}

func (j *job) update(change func(*Progress)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change(&j.progress)
}

func (j *job) fail(err error) { j.update(func(p *Progress) { p.Fail(err.Error()) }) }

func (j *job) run(ctx context.Context, paths []string) {
	// Long enough for the totals to be known early, in all but the largest trees.
	queue := make(chan File, 1<<16)
	var workers sync.WaitGroup
	for range readers {
		workers.Go(func() {
			r := &reader{job: j, space: make([]byte, chunk)}
			defer r.close(ctx)
			for f := range queue {
				if err := r.treat(ctx, f); err != nil {
					j.fail(err)
				} else {
					j.update(func(p *Progress) { p.Files++ })
				}
			}
		})
	}
	Walk(ctx, paths, func(f File) {
		j.update(func(p *Progress) { p.TotalFiles, p.TotalBytes = p.TotalFiles+1, p.TotalBytes+f.Size })
		queue <- f
	}, j.fail)
	close(queue)
	workers.Wait()
}
