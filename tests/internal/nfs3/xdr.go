package nfs3

import (
	"encoding/binary"
	"errors"
)

var errTruncated = errors.New("truncated reply")

func padding(n int) int { return -n & 3 }

// An encoder is an XDR message that grows by one value a call.
type encoder []byte

func (e encoder) u32(v uint32) encoder { return binary.BigEndian.AppendUint32(e, v) }
func (e encoder) u64(v uint64) encoder { return binary.BigEndian.AppendUint64(e, v) }

func (e encoder) flag(v bool) encoder {
	if v {
		return e.u32(1)
	}
	return e.u32(0)
}

func (e encoder) text(s string) encoder {
	e = append(e.u32(uint32(len(s))), s...)
	return append(e, make([]byte, padding(len(s)))...)
}

func (e encoder) handle(h Handle) encoder { return e.text(string(h)) }
func (e encoder) entry(n Name) encoder    { return e.handle(n.Dir).text(n.Base) }

// on starts the arguments of a call on one file.
func on(h Handle) encoder { return make(encoder, 0, 160).handle(h) }

// A decoder reads XDR values. After the first error it yields zeros, so a
// caller checks err once, at the end.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) take(n int) []byte {
	if d.err == nil && n > len(d.rest) {
		d.err = errTruncated
	}
	if d.err != nil {
		return nil
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) u32() uint32 {
	if b := d.take(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

func (d *decoder) u64() uint64 { return uint64(d.u32())<<32 | uint64(d.u32()) }
func (d *decoder) flag() bool  { return d.u32() != 0 }

func (d *decoder) bytes() []byte {
	b := d.take(int(d.u32()))
	d.take(padding(len(b)))
	return b
}
