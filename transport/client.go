package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

// Ping returns nil once the node has answered.
func (e *Endpoint) Ping(ctx context.Context, to pagemesh.Node) error {
	return e.call(ctx, to, request{Ping: true}, ignore)
}

// Ask puts a question to a coordinator.
func (e *Endpoint) Ask(ctx context.Context, to pagemesh.Node, q coordinator.Question) (coordinator.Answer, error) {
	var answer coordinator.Answer
	err := e.call(ctx, to, request{Question: &q}, func(r *reply, _ io.Reader) error {
		if err := checkAnswer(q, r.Answer); err != nil {
			return err
		}
		answer = *r.Answer
		return nil
	})
	return answer, err
}

// Report tells a coordinator what this node holds: at most MaxHoldings at once.
func (e *Endpoint) Report(ctx context.Context, to pagemesh.Node, holdings []coordinator.Holding) error {
	return e.call(ctx, to, request{Report: holdings}, ignore)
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
	var d Delivery
	err := e.call(ctx, to, request{Forward: &f}, func(r *reply, body io.Reader) error {
		h := r.Data
		if h == nil || h.File != f.File || h.Version != f.Version || h.Extent != f.Extent || !h.Handle.Matches(f.Handle) {
			return fmt.Errorf("%w: the reply names other pages than were asked for", ErrCorrupt)
		}
		start := time.Now()
		if _, err := io.ReadFull(body, data); err != nil {
			return err
		}
		d = Delivery{Sums: h.Sums, Transfer: time.Since(start)}
		if !slices.Equal(pagemesh.Sums(data), h.Sums) {
			return fmt.Errorf("%w: a page of block %d does not match its sum", ErrCorrupt, f.Extent.Block)
		}
		if f.Exact && h.Handle != f.Handle {
			return Missing
		}
		return nil
	})
	return d, err
}

// receiver takes a reply that is no refusal, and reads its body.
type receiver func(r *reply, body io.Reader) error

func ignore(*reply, io.Reader) error { return nil }

func (receive receiver) unlessRefused(r *reply, body io.Reader) error {
	if r.Refusal != 0 {
		return r.Refusal
	}
	return receive(r, body)
}

// call makes one call: on the lane if it is for that, and else, or then, over QUIC.
func (e *Endpoint) call(ctx context.Context, to pagemesh.Node, req request, receive receiver) error {
	req.Protocol, req.From = protocol, e.self
	frame, err := encodeFrame(&req)
	if err != nil {
		return err
	}
	bulk := req.bulk()
	if l := e.laneTo(ctx, to, bulk); l != nil {
		if err := l.call(ctx, *e.timeouts.Load(), frame, receive); !errors.Is(err, errDetour) {
			return err
		}
	}
	e.socket.expected.Add(int64(bulk))
	defer e.socket.expected.Add(-int64(bulk))
	return e.callOverQUIC(ctx, to, frame, receive)
}

// callOverQUIC keeps to the timeouts. Every call may be repeated, so one
// that meets a connection closed by a restart or by idleness dials again.
func (e *Endpoint) callOverQUIC(ctx context.Context, to pagemesh.Node, frame []byte, receive receiver) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	dog := newWatchdog(*e.timeouts.Load(), cancel)
	defer dog.stop()

	for again := true; ; again = false {
		p, err := e.acquire(to)
		if err != nil {
			return err
		}
		dog.listenTo(&p.heard, nil)
		err = p.exchange(ctx, frame, receive)
		e.release(p)
		switch {
		case err == nil:
			return nil
		case errors.Is(context.Cause(ctx), ErrSilent):
			// QUIC backs off on a silent path; a new connection notices sooner that it is back.
			e.discard(to, p)
			return ErrSilent
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case again && p.conn != nil && connectionEnded(err):
			e.discard(to, p)
		default:
			return err
		}
	}
}

func (p *peer) exchange(ctx context.Context, frame []byte, receive receiver) error {
	select {
	case <-p.ready:
	case <-ctx.Done():
		return ctx.Err()
	}
	if p.err != nil {
		return p.err
	}
	stream, err := p.conn.OpenStreamSync(ctx)
	if err != nil {
		return err
	}
	stream.SetPriority(urgent, false)
	defer context.AfterFunc(ctx, func() { abort(stream) })()

	if _, err := stream.Write(frame); err != nil {
		abort(stream)
		return err
	}
	_ = stream.Close() // a failure shows in the read
	if err := readReply(noticing{stream, &p.heard}, receive); err != nil {
		abort(stream)
		return err
	}
	finish(stream)
	return nil
}

func readReply(body io.Reader, receive receiver) error {
	var r reply
	err := errKeepAlive
	for errors.Is(err, errKeepAlive) {
		err = readFrame(body, &r)
	}
	if err != nil {
		return err
	}
	return receive.unlessRefused(&r, body)
}

// noticing counts each successful read as a sign of life.
type noticing struct {
	io.Reader
	heard *atomic.Uint64
}

func (n noticing) Read(p []byte) (int, error) {
	count, err := n.Reader.Read(p)
	if count > 0 {
		n.heard.Add(1)
	}
	return count, err
}
