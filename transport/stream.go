package transport

import (
	"errors"
	"io"
	"net"

	"github.com/quic-go/quic-go"
)

// Small messages overtake data. Data goes out one stream after the other,
// because a holder can pass a block on only once it has all of it.
const (
	urgent = 1
	bulk   = 3
)

func abort(s *quic.Stream) {
	s.CancelRead(0)
	s.CancelWrite(0)
}

// finish reads the end of a stream that has no more to say, so that QUIC can
// forget it without a further packet.
func finish(s *quic.Stream) {
	var extra [1]byte
	if _, err := s.Read(extra[:]); !errors.Is(err, io.EOF) {
		s.CancelRead(0)
	}
}

// connectionEnded reports whether an error is that of the connection, not of one stream.
func connectionEnded(err error) bool { return errors.Is(err, net.ErrClosed) }
