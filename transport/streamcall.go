package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
)

// This file is streamCallProtocol, for nodes of an earlier release. Each call has a QUIC stream of its own.
// The caller sends one frame, and gets keep-alives, then one frame of reply, then the data that it announces.

// startStreamCall settles a call from a stream of its own. Nothing writes to the call once stop has returned.
func (s *session) startStreamCall(c *call) (stop func()) {
	ctx, cancel := context.WithCancel(s.ctx)
	var caller sync.WaitGroup
	caller.Go(func() {
		err := s.streamCall(ctx, c)
		if err != nil && (ctx.Err() != nil || errors.Is(err, net.ErrClosed)) { // the connection has ended, not just the stream
			err = fmt.Errorf("%w: %w", errDetour, err)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.settle(c, err)
	})
	return func() {
		cancel()
		caller.Wait()
	}
}

func (s *session) streamCall(ctx context.Context, c *call) error {
	stream, err := s.streams.OpenStreamSync(ctx)
	if err != nil {
		return err
	}
	stream.SetPriority(urgency[small], false)
	w := newStreamWire(stream, s.heard)
	w.single = true
	defer context.AfterFunc(ctx, func() { _ = w.carrier.Close() })()
	err = w.send(ctx, c.limits.patience(), 0, &c.req, nil)
	if err == nil {
		_ = stream.Close() // a failure shows in the read
		err = readReply(w.in, c.receive)
	}
	if err != nil {
		_ = w.carrier.Close()
		return err
	}
	finish(stream)
	return nil
}

func readReply(body io.Reader, receive func(*reply, io.Reader) error) error {
	for r, frames := new(reply), new(frameReader); ; {
		if err := frames.read(body, r, new(fields)); err == nil {
			return receive(r, body)
		} else if !errors.Is(err, errKeepAlive) {
			return err
		}
	}
}

// serveStreamCall serves a stream as a session with one call.
func (e *Endpoint) serveStreamCall(stream *quic.Stream, h Handler) error {
	// The stream's context ends when the asker hangs up, or with the Close below.
	r := e.newResponder(stream.Context(), io.NopCloser(nil), h)
	r.wire = newStreamWire(stream, new(atomic.Uint64))
	r.wire.single = true
	j := r.newJob()
	_ = stream.SetReadDeadline(time.Now().Add(e.patience())) // a failure shows in the read
	if err := r.wire.frames.read(stream, &j.req, &j.fields); err != nil {
		return errors.Join(err, r.wire.carrier.Close())
	}
	finish(stream)
	stream.SetPriority(urgency[small], false)
	j.run()
	r.wire.sending <- struct{}{} // a keep-alive may be on its way
	_ = stream.Close()           // fails if the asker has all it wanted and has hung up
	return nil
}

// finish reads the end of a stream that has no more to say, so that QUIC can
// forget it without a further packet.
func finish(s *quic.Stream) {
	var extra [1]byte
	if _, err := s.Read(extra[:]); !errors.Is(err, io.EOF) {
		s.CancelRead(0)
	}
}
