package transport

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/pagemesh/pagemesh"
)

var ballast [pagemesh.BlockSize]byte

// job is one request of another node's, and its handler's context.
type job struct {
	responder *responder
	id        uint32
	req       request
	reply     reply
	fields    fields
	deadline  time.Time
	// send is sendPages. It is bound once, since that allocates.
	send func([]byte, []pagemesh.Sum) error

	// The responder's mutex guards these. Only a job that waits has a channel.
	done chan struct{}
	err  error
}

func (r *responder) newJob() *job {
	j := &job{responder: r}
	j.send = j.sendPages
	return j
}

// run serves the request, and reports whether its goroutine is still the session's reader.
func (j *job) run() (reading bool) {
	r := j.responder
	if !r.enter(j) {
		_ = j.respond(r.ctx, reply{Refusal: Busy}, nil) // a failure ends the session
		return true
	}
	if err := j.serve(); err != nil && !errors.Is(j.Err(), context.Canceled) {
		refusal, refused := errors.AsType[Refusal](err)
		if !refused {
			r.endpoint.log.Debug("a call from a peer failed", "peer", j.req.From.Name, "error", err)
			refusal = Busy
		}
		_ = j.respond(r.ctx, reply{Refusal: refusal}, nil)
	}
	return r.leave(j)
}

// serve sends the reply, or returns an error.
func (j *job) serve() error {
	e, h, req := j.responder.endpoint, j.responder.handler, &j.req
	if req.Protocol != protocol {
		return Unsupported
	}
	if err := req.check(); err != nil {
		e.log.Debug("a peer's request is not valid", "peer", req.From.Addr, "error", err)
		return Unsupported
	}
	switch {
	case req.Forward != nil:
		return h.Serve(j, req.From, *req.Forward, j.send)
	case req.Question != nil:
		j.fields.answer = h.Ask(req.From, *req.Question)
		return j.respond(j, reply{Answer: &j.fields.answer}, nil)
	case req.Report != nil:
		h.Report(req.From, req.Report)
		return j.respond(j, reply{}, nil)
	case req.Call != nil:
		return j.serveService(req.Call)
	case req.Command != nil:
		WillWait(j)
		return j.respond(j, reply{Result: h.Errand(j, req.Command)}, nil)
	case req.Ballast:
		return j.respond(j, reply{}, ballast[:])
	case req.Ping:
		return j.respond(j, reply{Lane: e.own.Lane}, nil)
	}
	return Unsupported
}

func (j *job) sendPages(data []byte, sums []pagemesh.Sum) error {
	j.fields.header = j.req.Forward.header(sums)
	return j.respond(j, reply{Data: &j.fields.header}, data)
}

// respond sends a reply. A large one waits for the link, so the next request is read and prepared meanwhile.
func (j *job) respond(ctx context.Context, m reply, body []byte) error {
	r := j.responder
	j.reply = m
	if len(body) <= maxSmall && r.wire.tryLock() {
		return r.wire.writeAndUnlock(r.endpoint.patience(), j.id, &j.reply, body)
	}
	WillWait(j)
	return r.wire.send(ctx, r.endpoint.patience(), j.id, &j.reply, body)
}

// cancel ends the job as a context. The caller holds the responder's mutex.
func (j *job) cancel(err error) {
	if j.err == nil && j.done != nil {
		close(j.done)
	}
	j.err = cmp.Or(j.err, err)
}

// Done is part of context.Context. Only a handler that is about to wait calls it, so it passes the reading on.
func (j *job) Done() <-chan struct{} {
	j.responder.mu.Lock()
	defer j.responder.mu.Unlock()
	j.responder.passReading(j)
	if j.done == nil {
		j.done = make(chan struct{})
		if j.err != nil {
			close(j.done)
		}
	}
	return j.done
}

// Err is part of context.Context.
func (j *job) Err() error {
	j.responder.mu.Lock()
	defer j.responder.mu.Unlock()
	return j.err
}

// Deadline is part of context.Context.
func (j *job) Deadline() (time.Time, bool) { return j.deadline, true }

// Value is part of context.Context.
func (*job) Value(any) any { return nil }
