package transport

import (
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/pagemesh/pagemesh/internal/stack"
)

// maxSessions bounds the sessions of one QUIC connection. It leaves room for a later release that wants more of them.
const maxSessions = 8

// urgency lets small messages overtake data. Streams of the same urgency go out one
// after the other, because a holder can pass a block on only once it has all of it.
var urgency = [classes]int8{small: 1, bulk: 3}

// quicStream is a stream as a carrier.
type quicStream struct{ *quic.Stream }

func (s quicStream) Close() error {
	s.CancelRead(0)
	s.CancelWrite(0)
	return nil
}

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
	serve, sessions := e.serveStreamCall, conn.ConnectionState().TLS.NegotiatedProtocol == sessionProtocol
	if sessions {
		serve = e.serveStream
	}
	for n := 0; ; n++ {
		stream, err := conn.AcceptStream(e.ctx)
		if err != nil || sessions && n == maxSessions {
			return
		}
		e.tasks.Go(func() {
			stack.Grow()
			if err := serve(stream, h); err != nil {
				e.log.Debug("a peer's stream has ended", "peer", conn.RemoteAddr(), "error", err)
			}
		})
	}
}

func (e *Endpoint) serveStream(stream *quic.Stream, h Handler) error {
	r := e.newResponder(stream.Context(), quicStream{stream}, h)
	defer r.end(nil)
	r.wire = newStreamWire(stream, new(atomic.Uint64))
	r.wire.compact = true
	_ = stream.SetReadDeadline(time.Now().Add(e.patience())) // a failure shows in the read
	theirs, err := r.readHello()
	if err != nil {
		return err
	}
	_ = stream.SetReadDeadline(time.Time{})
	stream.SetPriority(urgency[theirs.Class], false)
	return r.run()
}
