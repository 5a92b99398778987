package transport

import (
	"context"
	"io"

	"github.com/quic-go/quic-go"

	"github.com/pagemesh/pagemesh"
)

// Errand gives a node a message of its operator's, which the transport does not
// read, and returns the answer. Each must fit a frame. It may arrive twice.
func (e *Endpoint) Errand(ctx context.Context, to pagemesh.Node, message []byte) (answer []byte, err error) {
	err = e.call(ctx, to, request{Errand: message}, func(r *reply, _ io.Reader) error {
		answer = r.Result
		return nil
	})
	return answer, err
}

// Ballast fetches a block of zeros from a node, by the way that pages take.
func (e *Endpoint) Ballast(ctx context.Context, to pagemesh.Node) error {
	return e.call(ctx, to, request{Ballast: true}, func(_ *reply, body io.Reader) error {
		_, err := io.CopyN(io.Discard, body, pagemesh.BlockSize)
		return err
	})
}

var ballast [pagemesh.BlockSize]byte

func serveErrand(ctx context.Context, stream *quic.Stream, message []byte, h Handler) error {
	stopKeepAlives := keepAlives(stream)
	result := h.Errand(ctx, message)
	stopKeepAlives()
	return respond(stream, &reply{Result: result}, nil)
}
