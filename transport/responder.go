package transport

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/stack"
)

const (
	// keepAliveEvery is the pace of signs of life to an asker that waits.
	keepAliveEvery = 150 * time.Millisecond
	// maxSpares bounds the goroutines that wait for a session to read.
	maxSpares = 32
)

// responder is the holder's end of a session. The goroutine that has read a request serves
// it, and then reads the next. If the request must wait, another goroutine takes over the reading.
type responder struct {
	endpoint *Endpoint
	handler  Handler
	ctx      context.Context // ends with the session, and says why
	end      context.CancelCauseFunc
	// These are set before the first request is read.
	wire  *wire
	asker pagemesh.Node

	mu      sync.Mutex // guards the rest, and parts of the jobs; nothing blocks under it
	jobs    map[uint32]*job
	inline  *job        // is being served by the reader
	sweeper *time.Timer // nil unless it is running
}

// newResponder returns a responder that closes its carrier when it ends.
func (e *Endpoint) newResponder(ctx context.Context, carrier io.Closer, h Handler) *responder {
	r := &responder{endpoint: e, handler: h, jobs: map[uint32]*job{}}
	r.ctx, r.end = context.WithCancelCause(ctx)
	context.AfterFunc(r.ctx, func() {
		_ = carrier.Close()
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, j := range r.jobs {
			r.drop(j)
		}
	})
	return r
}

func (r *responder) readHello() (*hello, error) {
	var req request
	switch _, err := r.wire.read(&req, new(fields)); {
	case err != nil:
		return nil, err
	case req.Protocol != protocol:
		return nil, Unsupported
	case req.Hello == nil || r.wire.body.N > 0:
		return nil, errors.New("a session does not start with a greeting")
	}
	r.asker = req.From
	return req.Hello, req.check()
}

// run returns once the session has ended, with the reason.
func (r *responder) run() error {
	r.read()
	<-r.ctx.Done()
	return context.Cause(r.ctx)
}

// read serves requests until the session ends, or another goroutine has taken over.
func (r *responder) read() {
	for j, reading := r.newJob(), true; reading; {
		// A binary request leaves these out.
		j.req = request{Protocol: protocol, From: r.asker}
		id, err := r.wire.read(&j.req, &j.fields)
		if r.wire.body.N > 0 {
			err = errors.New("a request has a body")
		}
		switch {
		case err == nil:
			j.id = id
			reading = j.run()
		case errors.Is(err, errKeepAlive): // the asker has given the call up
			r.mu.Lock()
			if waiting := r.jobs[id]; waiting != nil {
				r.drop(waiting)
			}
			r.mu.Unlock()
		default:
			r.end(err)
			return
		}
	}
}

// enter reports whether there is room for a job.
func (r *responder) enter(j *job) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	// An asker keeps to half of this, but may have had a reply whose job has not yet left.
	if len(r.jobs) >= 2*maxStreams || r.jobs[j.id] != nil || r.ctx.Err() != nil {
		return false
	}
	r.jobs[j.id], j.deadline = j, time.Now().Add(r.endpoint.patience())
	if !r.wire.single {
		r.inline = j
	}
	if r.sweeper == nil {
		r.sweeper = time.AfterFunc(keepAliveEvery, r.sweep)
	}
	return true
}

// leave reports whether the job's goroutine is still the reader. Then the job serves for the next request too.
func (r *responder) leave(j *job) (reading bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.inline != j || j.done != nil {
		r.drop(j)
		return false
	}
	r.inline = nil
	delete(r.jobs, j.id)
	return true
}

// drop cancels a job and forgets it. The caller holds r.mu.
func (r *responder) drop(j *job) {
	r.passReading(j)
	j.cancel(context.Canceled)
	if r.jobs[j.id] == j {
		delete(r.jobs, j.id)
	}
}

// passReading has another goroutine read the session, if the reader is serving j. The caller holds r.mu.
func (r *responder) passReading(j *job) {
	if r.inline != j {
		return
	}
	r.inline = nil
	select {
	case r.endpoint.spareReader <- r:
	default:
		r.endpoint.tasks.Go(func() { r.endpoint.readSessions(r) })
	}
}

// readSessions reads one session, and then stays as a spare, so that the next wait costs no new goroutine.
func (e *Endpoint) readSessions(r *responder) {
	stack.Grow()
	for r != nil {
		r.read()
		r = nil
		if e.spares.Add(1) <= maxSpares {
			select {
			case r = <-e.spareReader:
			case <-e.ctx.Done():
			}
		}
		e.spares.Add(-1)
	}
}

// sweep runs as long as there are jobs. It ends those that are overdue, frees the
// session from one that blocks unannounced, and sends one keep-alive for them all.
func (r *responder) sweep() {
	r.expectMore()
	r.mu.Lock()
	if len(r.jobs) == 0 {
		r.sweeper = nil
		r.mu.Unlock()
		return
	}
	now := time.Now()
	for _, j := range r.jobs {
		r.passReading(j)
		if now.After(j.deadline) {
			j.cancel(context.DeadlineExceeded)
		}
	}
	r.sweeper.Reset(keepAliveEvery)
	r.mu.Unlock()
	if r.wire.tryLock() { // else a reply is on its way, and says as much
		_ = r.wire.writeAndUnlock(r.endpoint.patience(), greeting, nil, nil) // a failure ends the session
	}
}

// expectMore puts off the end of a lane whose asker may be gone. QUIC notices that by itself.
func (r *responder) expectMore() {
	if r.wire.tls != nil {
		_ = r.wire.carrier.SetReadDeadline(time.Now().Add(laneAbandoned)) // a failure shows in the read
	}
}
