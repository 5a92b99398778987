package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/fxamacker/cbor/v2"
)

// message is a *request or a *reply.
type message interface {
	encode(*codec) bool
	decode(c *codec, kind byte, into *fields)
}

// errKeepAlive is what readFrame returns for an empty frame.
var errKeepAlive = errors.New("keep-alive")

const (
	// lengthSize is the size of the length that starts a frame.
	lengthSize = 4
	// maxElements bounds each list in a message.
	maxElements = 1024
)

// decoder bounds what a frame can expand to in memory.
var decoder = func() cbor.DecMode {
	mode, err := cbor.DecOptions{
		MaxNestedLevels:  16,
		MaxArrayElements: maxElements,
		MaxMapPairs:      64,
		IndefLength:      cbor.IndefLengthForbidden,
		TagsMd:           cbor.TagsForbidden,
	}.DecMode()
	if err != nil {
		panic(err) // the options are constants
	}
	return mode
}()

// appendFrame adds a frame to c.bytes: an empty one if m is nil. It is in CBOR, unless compact allows the binary encoding.
func appendFrame(c *codec, m message, compact bool) error {
	start := len(c.bytes)
	c.bytes = binary.BigEndian.AppendUint32(c.bytes, 0)
	if m != nil && (!compact || !m.encode(c)) {
		body, err := cbor.Marshal(m)
		if err != nil {
			return err
		}
		c.bytes = append(c.bytes, body...)
	}
	n := uint32(len(c.bytes) - start - lengthSize)
	if n > MaxFrame {
		return tooLarge(n)
	}
	binary.BigEndian.PutUint32(c.bytes[start:], n)
	return c.err
}

// frameReader has the memory that reading frames needs.
type frameReader struct {
	codec codec
	room  [512]byte // enough for the header of a block
}

// read decodes a frame into a message that is zero. If it is binary, the message points into the fields.
func (f *frameReader) read(r io.Reader, m message, into *fields) error {
	if _, err := io.ReadFull(r, f.room[:lengthSize]); err != nil {
		return err
	}
	n := binary.BigEndian.Uint32(f.room[:])
	if n == 0 {
		return errKeepAlive
	}
	if n > MaxFrame {
		return tooLarge(n)
	}
	body := slices.Grow(f.room[:0], int(n))[:n]
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	if body[0] >= firstCBOR {
		return decoder.Unmarshal(body, m)
	}
	c := &f.codec
	c.bytes, c.decoding, c.err = body[1:], true, nil
	m.decode(c, body[0], into)
	c.bytes = nil
	return c.err
}

func tooLarge(n uint32) error {
	return fmt.Errorf("a message has %d bytes; the limit is %d", n, MaxFrame)
}
