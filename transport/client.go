package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

// Ping returns nil once the node has answered.
func (e *Endpoint) Ping(ctx context.Context, to pagemesh.Node) error {
	return e.tell(ctx, to, request{Ping: true})
}

// Report tells a coordinator what this node holds: at most MaxHoldings at once.
func (e *Endpoint) Report(ctx context.Context, to pagemesh.Node, holdings []coordinator.Holding) error {
	return e.tell(ctx, to, request{Report: holdings})
}

// Ballast fetches a block of zeros from a node, by the way that pages take.
func (e *Endpoint) Ballast(ctx context.Context, to pagemesh.Node) error {
	return e.tell(ctx, to, request{Ballast: true})
}

// Errand gives a node a command of its operator's, which the transport does not
// read, and returns the answer. Each must fit a frame. It may arrive twice.
func (e *Endpoint) Errand(ctx context.Context, to pagemesh.Node, message []byte) (answer []byte, err error) {
	c := newCall(request{Command: message})
	defer c.free()
	err = e.call(ctx, to, c)
	return c.result, err
}

// Ask puts a question to a coordinator.
func (e *Endpoint) Ask(ctx context.Context, to pagemesh.Node, q coordinator.Question) (coordinator.Answer, error) {
	c := newCall(request{})
	defer c.free()
	c.question, c.req.Question = q, &c.question
	err := e.call(ctx, to, c)
	return c.answer, err
}

// Delivery describes the data that a forward brought.
type Delivery struct {
	Sums []pagemesh.Sum
	// Transfer is the time from the first byte of the reply to the last.
	Transfer time.Duration
}

// Forward fills data, which has the extent's length, from a holder. It returns
// nil only if the holder named the asked version and every page matches its
// sum. After an error, data holds anything.
func (e *Endpoint) Forward(ctx context.Context, to pagemesh.Node, f Forward, data []byte) (Delivery, error) {
	return e.ForwardInto(ctx, to, f, data, make([]pagemesh.Sum, f.Extent.Pages.Count()))
}

// ForwardInto is Forward with the caller's memory for the sums, one for each page.
func (e *Endpoint) ForwardInto(ctx context.Context, to pagemesh.Node, f Forward, data []byte, sums []pagemesh.Sum) (Delivery, error) {
	c := newCall(request{})
	defer c.free()
	c.forward, c.req.Forward, c.data, c.delivery.Sums = f, &c.forward, data, sums
	switch err := e.call(ctx, to, c); {
	case err != nil:
		return Delivery{}, err
	case !pagemesh.SumsMatch(data, sums):
		return Delivery{}, fmt.Errorf("%w: a page of block %d does not match its sum", ErrCorrupt, f.Extent.Block)
	case f.Exact && c.handle != f.Handle:
		return Delivery{}, Missing
	}
	return c.delivery, nil
}

// Abort ends the calls to a node that are in progress, or only the forwards, with an error.
// It spares pings and the operator's calls, which are how one finds out about a node.
func (e *Endpoint) Abort(node pagemesh.Node, cause error, forwardsOnly bool) {
	for _, s := range e.sessionsTo(node) {
		s.abort(cause, func(r *request) bool {
			return r.Forward != nil || !forwardsOnly && !r.Ping && !r.Ballast && r.Command == nil
		})
	}
}

func (e *Endpoint) sessionsTo(node pagemesh.Node) (all []*session) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for c := range classes {
		if r := e.routes[c][node]; r != nil && r.lane != nil {
			all = append(all, r.lane)
		}
		if p := e.peers[node]; p != nil && p.sessions[c] != nil {
			all = append(all, p.sessions[c])
		}
	}
	return all
}

// call is one request of this node's, and what has come of it.
type call struct {
	req      request
	question coordinator.Question
	forward  Forward

	// The session's reader fills these.
	answer   coordinator.Answer
	data     []byte
	delivery Delivery
	handle   pagemesh.Handle
	result   []byte
	lane     Bulk

	// The mutex of the session that has the call guards these.
	id       uint32
	limits   Timeouts
	age      time.Duration
	answered bool
	done     chan error // has room for the outcome
}

var calls = sync.Pool{New: func() any { return &call{done: make(chan error, 1)} }}

func newCall(req request) *call {
	c := calls.Get().(*call)
	c.req = req
	return c
}

func (c *call) free() {
	*c = call{done: c.done}
	calls.Put(c)
}

// receive checks a reply, and reads its body.
func (c *call) receive(r *reply, body io.Reader) (err error) {
	switch {
	case r.Refusal != 0:
		return r.Refusal
	case c.req.Forward != nil:
		return c.receivePages(r.Data, body)
	case c.req.Call != nil:
		return c.receiveResult(r.Length, body)
	case c.req.Question != nil:
		if err := checkAnswer(c.question, r.Answer); err != nil {
			return err
		}
		c.answer = *r.Answer
	case c.req.Ballast:
		_, err = io.CopyN(io.Discard, body, pagemesh.BlockSize)
	default:
		c.result, c.lane = r.Result, r.Lane
	}
	return err
}

// receivePages leaves the sums for the caller to check, while the reader goes on to the next reply.
func (c *call) receivePages(h *dataHeader, body io.Reader) error {
	f := &c.forward
	if h == nil || h.File != f.File || h.Version != f.Version || h.Extent != f.Extent || !h.Handle.Matches(f.Handle) || len(h.Sums) != len(c.delivery.Sums) {
		return fmt.Errorf("%w: the reply names other pages than were asked for", ErrCorrupt)
	}
	copy(c.delivery.Sums, h.Sums)
	start := time.Now()
	_, err := io.ReadFull(body, c.data)
	c.handle, c.delivery.Transfer = h.Handle, time.Since(start)
	return err
}

// tell makes a call whose reply says no more than that it has been carried out.
func (e *Endpoint) tell(ctx context.Context, to pagemesh.Node, req request) error {
	c := newCall(req)
	defer c.free()
	return e.call(ctx, to, c)
}

// call makes one call: on a lane if there is one, and else, or then, over QUIC. Every call may
// be repeated, so one that meets a connection closed by a restart or by idleness dials again.
func (e *Endpoint) call(ctx context.Context, to pagemesh.Node, c *call) error {
	c.req.Protocol, c.req.From = protocol, e.self
	limits := *e.timeouts.Load()
	// The lane of an earlier release carries only pages.
	if l := e.laneTo(ctx, to, &c.req); l != nil && (l.wire.compact || c.req.bulk() > 0) {
		if err := l.call(ctx, limits, c); !errors.Is(err, errDetour) {
			return err
		}
	}
	for again := true; ; again = false {
		p, s, err := e.acquire(to, c.req.class())
		if err != nil {
			return err
		}
		err = s.call(ctx, limits, c)
		e.release(p)
		if connected := p.heard.Load() > 0; !again || !connected || !errors.Is(err, errDetour) {
			return err
		}
		p.end(err)
	}
}
