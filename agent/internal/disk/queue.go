package disk

import (
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// linger is how long a job gathers misses. It costs the server one call, and the disk a few long writes.
	linger = 250 * time.Millisecond
	// maxHeld bounds the misses' buffers that jobs keep. Beyond it a job only names
	// the pages, and the writer takes them from the kernel if they are still there.
	maxHeld = 48 << 20
	// Beyond maxJobs, or maxNamed extents, pages are dropped.
	maxJobs  = 1 << 15
	maxNamed = 1 << 17
)

// jobKey ties a stripe to the time in which its pages were trusted.
type jobKey struct {
	Key
	epoch cache.Epoch
}

// job is pages of one stripe on their way to the disk.
type job struct {
	jobKey
	serial uint64
	born   time.Time
	rank   store.Rank
	// read is when the last of them came from the origin, unconfirmed.
	read    cache.Stamp
	parts   []store.Part
	buffers []*buffer.Buffer
	named   []named
	bytes   int
}

// named is pages that a job has no copy of.
type named struct {
	pagemesh.Extent
	own bool
}

// queue holds the jobs from their first page until they are done.
type queue struct {
	wake chan struct{}

	mu sync.Mutex // guards the rest, and the jobs in open; nothing is called under it
	// open and order have the jobs that still gather.
	open  map[jobKey]*job
	order []*job
	// last is the serial of the latest job. Those up to due do not linger.
	last, due               uint64
	jobs, held, named, size int
	waiters                 map[*waiter]struct{}
}

// waiter waits for the jobs up to a serial.
type waiter struct {
	upTo uint64
	left int
	done chan struct{}
}

// add reports whether there was room for some runs of one stripe. Their data is in from, unless that is nil.
func (q *queue) add(k jobKey, rank store.Rank, from *buffer.Buffer, runs []cache.Run) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	hold := from != nil && q.held+cap(from.Bytes()) <= maxHeld
	j := q.open[k]
	if j == nil && q.jobs >= maxJobs || !hold && q.named+len(runs) > maxNamed {
		return false
	}
	if j == nil {
		q.last, q.jobs = q.last+1, q.jobs+1
		j = &job{jobKey: k, serial: q.last, born: time.Now()}
		if q.open == nil {
			q.open = map[jobKey]*job{}
		}
		q.open[k], q.order = j, append(q.order, j)
		if len(q.order) == 1 {
			wait.Wake(q.wake)
		}
	}
	j.rank = rank
	if hold {
		from.Retain()
		j.buffers, q.held = append(j.buffers, from), q.held+cap(from.Bytes())
	}
	for _, r := range runs {
		run := k.Run(r.Extent)
		j.read, j.bytes, q.size = max(j.read, r.Read), j.bytes+run.To-run.From, q.size+run.To-run.From
		if own := r.Source == cache.FromOrigin; hold {
			j.parts = append(j.parts, store.Part{Offset: run.From, Data: r.Data, Own: own})
		} else {
			j.named, q.named = append(j.named, named{r.Extent, own}), q.named+1
		}
	}
	if q.held > maxHeld/2 {
		q.due = max(q.due, j.serial-1)
		wait.Wake(q.wake)
	}
	return true
}

// hurry ends the lingering of all jobs so far.
func (q *queue) hurry() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.due = q.last
	if len(q.order) > 0 {
		wait.Wake(q.wake)
	}
}

// take returns the oldest job if it is ripe, or else a channel that says when it will be.
func (q *queue) take() (*job, <-chan time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.order) == 0 {
		q.open, q.order = nil, nil // they would keep their memory
		return nil, nil
	}
	j := q.order[0]
	if left := linger - time.Since(j.born); left > 0 && j.serial > q.due {
		return nil, time.After(left)
	}
	q.order[0], q.order = nil, q.order[1:]
	delete(q.open, j.jobKey)
	return j, nil
}

// finish follows take.
func (q *queue) finish(j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, b := range j.buffers {
		q.held -= cap(b.Bytes())
		b.Release()
	}
	q.jobs, q.named, q.size = q.jobs-1, q.named-len(j.named), q.size-j.bytes
	for w := range q.waiters {
		if j.serial > w.upTo {
			continue
		}
		w.left--
		if w.left == 0 {
			close(w.done)
		}
	}
}

// await returns a channel that closes once the jobs so far are done. Call leave afterwards.
func (q *queue) await() (done <-chan struct{}, leave func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	w := &waiter{q.last, q.jobs, make(chan struct{})}
	if w.left == 0 {
		close(w.done)
	}
	if q.waiters == nil {
		q.waiters = map[*waiter]struct{}{}
	}
	q.waiters[w] = struct{}{}
	return w.done, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		delete(q.waiters, w)
	}
}

// waiting returns the bytes of all jobs.
func (q *queue) waiting() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return uint64(q.size)
}
