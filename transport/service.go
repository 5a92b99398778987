package transport

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/pagemesh/pagemesh"
)

// Service numbers a part of the agent that has messages of its own, which the transport does not read.
type Service uint8

// MaxResult is the most bytes in a service's reply.
const MaxResult = 4 << 20

// Services is a Handler that takes the calls of Endpoint.Call. Any other refuses them as Unsupported.
type Services interface {
	// Call returns the reply, or a Refusal. It may wait: the caller gets keep-alives meanwhile.
	Call(ctx context.Context, from pagemesh.Node, s Service, message []byte) ([]byte, error)
}

type serviceCall struct {
	Service Service `cbor:"1,keyasint"`
	Message []byte  `cbor:"2,keyasint"`
}

// Call gives a message to a node's service, and returns its reply. The message must fit a frame, and may arrive twice.
func (e *Endpoint) Call(ctx context.Context, to pagemesh.Node, s Service, message []byte) (result []byte, err error) {
	c := newCall(request{Call: &serviceCall{s, message}})
	defer c.free()
	err = e.call(ctx, to, c)
	return c.result, err
}

// receiveResult adds a piece to a service's reply. It returns io.ErrUnexpectedEOF if that was not the last.
func (c *call) receiveResult(length uint32, body io.Reader) error {
	if length > MaxResult {
		return fmt.Errorf("a reply has %d bytes; the limit is %d", length, MaxResult)
	}
	if c.result == nil {
		c.result = make([]byte, 0, length)
	}
	n, err := io.ReadFull(body, c.result[len(c.result):cap(c.result)])
	c.result = c.result[:len(c.result)+n]
	return err
}

// serveService sends a large reply in pieces, between which the session's other replies can pass.
func (j *job) serveService(c *serviceCall) error {
	services, ok := j.responder.handler.(Services)
	if !ok {
		return Unsupported
	}
	WillWait(j)
	result, err := services.Call(j, j.req.From, c.Service, c.Message)
	if refusal, refused := err.(Refusal); refused { //nolint:errorlint // another node's, if wrapped, is not ours
		return refusal
	} else if err != nil || len(result) > MaxResult {
		return Busy
	}
	r := reply{Length: uint32(len(result))}
	for !j.responder.wire.single && len(result) > maxSmall {
		if err := cmp.Or(j.Err(), j.respond(j, r, result[:maxSmall])); err != nil {
			return err
		}
		result = result[maxSmall:]
	}
	return j.respond(j, r, result)
}
