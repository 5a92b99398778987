package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/fxamacker/cbor/v2"
)

type message interface{ *request | *reply }

// errKeepAlive is what readFrame returns for an empty frame.
var errKeepAlive = errors.New("keep-alive")

var keepAlive [4]byte

// decoder bounds what a frame can expand to in memory.
var decoder = func() cbor.DecMode {
	mode, err := cbor.DecOptions{
		MaxNestedLevels:  16,
		MaxArrayElements: 1024,
		MaxMapPairs:      64,
		IndefLength:      cbor.IndefLengthForbidden,
		TagsMd:           cbor.TagsForbidden,
	}.DecMode()
	if err != nil {
		panic(err) // the options are constants
	}
	return mode
}()

func encodeFrame[M message](m M) ([]byte, error) {
	body, err := cbor.Marshal(m)
	if err != nil {
		return nil, err
	}
	if len(body) > MaxFrame {
		return nil, tooLarge(uint32(len(body)))
	}
	frame := binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(body)), uint32(len(body)))
	return append(frame, body...), nil
}

func readFrame[M message](r io.Reader, m M) error {
	var length [4]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return err
	}
	n := binary.BigEndian.Uint32(length[:])
	if n == 0 {
		return errKeepAlive
	}
	if n > MaxFrame {
		return tooLarge(n)
	}
	body := make([]byte, n)
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	return decoder.Unmarshal(body, m)
}

func tooLarge(n uint32) error {
	return fmt.Errorf("a message has %d bytes; the limit is %d", n, MaxFrame)
}
