package transport

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/stack"
)

// keepAliveEvery is the pace of signs of life to an asker that waits.
const keepAliveEvery = 150 * time.Millisecond

// Serve starts to take calls from other nodes, until Close. Call it once.
func (e *Endpoint) Serve(h Handler) {
	if e.choice != nil {
		e.choice.Info("chose the lane for pages")
	}
	if e.lanes != nil {
		e.tasks.Go(func() { e.serveLanes(h) })
	}
	e.tasks.Go(func() {
		for {
			conn, err := e.listener.Accept(e.ctx)
			if err != nil {
				return
			}
			e.tasks.Go(func() { e.serveConn(conn, h) })
		}
	})
}

func (e *Endpoint) serveConn(conn *quic.Conn, h Handler) {
	defer conn.CloseWithError(0, "") //nolint:errcheck // nobody is left to tell
	for {
		stream, err := conn.AcceptStream(e.ctx)
		if err != nil {
			return
		}
		e.tasks.Go(func() {
			stack.Grow()
			if err := e.serveCall(stream, h); err != nil {
				e.log.Debug("a call from a peer failed", "peer", conn.RemoteAddr(), "error", err)
				abort(stream)
			}
		})
	}
}

func (e *Endpoint) serveCall(stream *quic.Stream, h Handler) error {
	deadline := time.Now().Add(e.patience())
	if err := stream.SetDeadline(deadline); err != nil {
		return err
	}
	stream.SetPriority(urgent, false)
	var req request
	if err := readFrame(stream, &req); err != nil {
		return err
	}
	finish(stream)
	if req.Protocol != protocol {
		return respond(stream, &reply{Refusal: Unsupported}, nil)
	}
	if err := req.check(); err != nil {
		return err
	}

	ctx, cancel := context.WithDeadline(stream.Context(), deadline)
	defer cancel()
	var r reply
	switch {
	case req.Forward != nil:
		return serveForward(ctx, stream, req.From, *req.Forward, h)
	case req.Errand != nil:
		return serveErrand(ctx, stream, req.Errand, h)
	case req.Call != nil:
		return serveService(ctx, stream, req.From, *req.Call, h)
	case req.Ballast:
		stream.SetPriority(bulk, false)
		return respond(stream, &r, ballast[:])
	case req.Question != nil:
		answer := h.Ask(req.From, *req.Question)
		r.Answer = &answer
	case req.Report != nil:
		h.Report(req.From, req.Report)
	case req.Ping:
		r.Lane = e.own.Lane
	default:
		r.Refusal = Unsupported
	}
	return respond(stream, &r, nil)
}

func serveForward(ctx context.Context, stream *quic.Stream, asker pagemesh.Node, f Forward, h Handler) error {
	stopKeepAlives := keepAlives(stream)
	defer stopKeepAlives()
	err := h.Serve(ctx, asker, f, func(data []byte, sums []pagemesh.Sum) error {
		stopKeepAlives()
		stream.SetPriority(bulk, false)
		return respond(stream, &reply{Data: f.header(sums)}, data)
	})
	if refusal, ok := errors.AsType[Refusal](err); ok {
		stopKeepAlives()
		return respond(stream, &reply{Refusal: refusal}, nil)
	}
	return err
}

// keepAlives writes to the stream until the returned function has returned.
func keepAlives(stream *quic.Stream) (stop func()) {
	var (
		mu      sync.Mutex // guards the stream's writes, timer and stopped
		timer   *time.Timer
		stopped bool
	)
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(keepAliveEvery, func() {
		mu.Lock()
		defer mu.Unlock()
		if stopped {
			return
		}
		if _, err := stream.Write(keepAlive[:]); err == nil {
			timer.Reset(keepAliveEvery)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
		timer.Stop()
	}
}

func respond(stream *quic.Stream, r *reply, data []byte) error {
	frame, err := encodeFrame(r)
	if err != nil {
		return err
	}
	for _, part := range [][]byte{frame, data} {
		if _, err := stream.Write(part); err != nil {
			return err
		}
	}
	_ = stream.Close() // fails if the asker has all it wanted and has hung up
	return nil
}
