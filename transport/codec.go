package transport

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

// The messages of a miss have a binary encoding: a byte that names the kind, then the fields in a fixed order.
// Numbers are big-endian, and a list or a string follows its 16-bit length. A decoder ignores what comes after
// the fields that it knows, so a later release can append more, and can add kinds, which are Unsupported here.
const (
	kindQuestion byte = iota + 1
	kindAnswer
	kindForward
	kindData
	kindRefusal
	// firstCBOR is above every kind, and below the first byte of every message in CBOR.
	firstCBOR = 0x80
)

var errMalformed = errors.New("a message is cut short, or has a list, a name or an address that is not valid")

// fields is where the pointers of a request or a reply point, so that neither is allocated for each message.
type fields struct {
	question coordinator.Question
	answer   coordinator.Answer
	forward  Forward
	header   dataHeader
	sums     [pagemesh.BlockPages]pagemesh.Sum
}

// codec appends fields to bytes, or takes them from there. One function describes
// a message for both directions, so that the two cannot disagree.
type codec struct {
	bytes    []byte
	decoding bool
	err      error
	// lastName is the last name that was decoded. The same holder tends to be named again, and then costs no memory.
	lastName pagemesh.NodeName
}

// encode reports whether the request has a binary encoding.
func (r *request) encode(c *codec) bool {
	switch {
	case r.Question != nil:
		c.kind(kindQuestion).question(r.Question)
	case r.Forward != nil:
		c.kind(kindForward).forward(r.Forward)
	default:
		return false
	}
	return true
}

func (r *request) decode(c *codec, kind byte, into *fields) {
	switch kind {
	case kindQuestion:
		r.Question, into.question = &into.question, coordinator.Question{}
		c.question(r.Question)
	case kindForward:
		r.Forward = &into.forward
		c.forward(r.Forward)
	}
}

// encode reports whether the reply has a binary encoding.
func (r *reply) encode(c *codec) bool {
	switch {
	case r.Refusal != 0:
		number(c.kind(kindRefusal), &r.Refusal)
	case r.Answer != nil:
		c.kind(kindAnswer).answer(r.Answer)
	case r.Data != nil:
		c.kind(kindData).header(r.Data)
	default:
		return false
	}
	return true
}

func (r *reply) decode(c *codec, kind byte, into *fields) {
	switch kind {
	case kindRefusal:
		number(c, &r.Refusal)
	case kindAnswer:
		r.Answer, into.answer = &into.answer, coordinator.Answer{}
		c.answer(r.Answer)
	case kindData:
		r.Data, into.header.Sums = &into.header, into.sums[:]
		c.header(r.Data)
	default:
		r.Refusal = Unsupported
	}
}

func (c *codec) question(q *coordinator.Question) {
	c.subject(&q.File, &q.Version)
	list(c, &q.Wanted, (*codec).extent)
	list(c, &q.Avoid, (*codec).name)
	c.name(&q.Failed)
	c.flag(&q.InZone)
	c.flag(&q.WantHints)
}

func (c *codec) answer(a *coordinator.Answer) {
	c.version(&a.Version)
	number(c, &a.Ticket)
	list(c, &a.Turns, func(c *codec, t *coordinator.Turn) {
		c.extent(&t.Extent)
		c.node(&t.Holder)
	})
	list(c, &a.Hints, func(c *codec, h *coordinator.Hint) {
		c.node(&h.Holder)
		number(c, &h.Blocks)
	})
}

func (c *codec) forward(f *Forward) {
	c.subject(&f.File, &f.Version)
	c.extent(&f.Extent)
	number(c, &f.Handle)
	number(c, &f.Ticket)
	c.flag(&f.Exact)
}

func (c *codec) header(h *dataHeader) {
	c.subject(&h.File, &h.Version)
	c.extent(&h.Extent)
	number(c, &h.Handle)
	list(c, &h.Sums, number)
}

func (c *codec) subject(f *pagemesh.File, v *pagemesh.Version) {
	c.fixed(f.FileSystem[:])
	number(c, &f.Inode)
	c.version(v)
}

func (c *codec) version(v *pagemesh.Version) {
	number(c, &v.Size)
	number(c, &v.Mtime)
	number(c, &v.Ctime)
}

func (c *codec) extent(e *pagemesh.Extent) {
	number(c, &e.Block)
	number(c, &e.Pages)
}

func (c *codec) node(n *pagemesh.Node) {
	c.name(&n.Name)
	var room [unsafe.Sizeof(netip.AddrPort{})]byte
	addr, _ := n.Addr.AppendBinary(room[:0]) // it never fails
	addr = c.sized(addr)
	if c.decoding && n.Addr.UnmarshalBinary(addr) != nil {
		c.err = errMalformed
	}
	number(c, &n.Life)
}

func (c *codec) name(name *pagemesh.NodeName) {
	if text := c.sized([]byte(*name)); len(text) > 0 {
		if pagemesh.NodeName(text) != c.lastName {
			c.lastName = pagemesh.NodeName(text)
		}
		*name = c.lastName
	}
}

func (c *codec) kind(kind byte) *codec {
	c.bytes = append(c.bytes, kind)
	return c
}

func (c *codec) flag(f *bool) {
	var b byte
	if *f {
		b = 1
	}
	number(c, &b)
	if c.decoding {
		*f = b != 0
	}
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int64](c *codec, n *T) {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], uint64(*n))
	c.fixed(b[8-unsafe.Sizeof(*n):])
	if c.decoding {
		*n = T(binary.BigEndian.Uint64(b[:]))
	}
}

// list decodes into the slice's memory, if that is large enough.
func list[T any](c *codec, items *[]T, each func(*codec, *T)) {
	n := c.length(len(*items))
	if c.decoding {
		*items = slices.Grow((*items)[:0], n)[:n]
	}
	for i := range n {
		each(c, &(*items)[i])
	}
}

// sized encodes p and returns nil, or returns the bytes that it has decoded.
func (c *codec) sized(p []byte) []byte {
	if n := c.length(len(p)); c.decoding {
		return c.take(n)
	}
	c.fixed(p)
	return nil
}

func (c *codec) length(n int) int {
	short := uint16(min(n, maxElements+1))
	number(c, &short)
	if short > maxElements {
		c.err = errMalformed
		return 0
	}
	return int(short)
}

func (c *codec) fixed(p []byte) {
	if c.decoding {
		copy(p, c.take(len(p)))
	} else {
		c.bytes = append(c.bytes, p...)
	}
}

func (c *codec) take(n int) (p []byte) {
	if n > len(c.bytes) {
		c.err = errMalformed
		return nil
	}
	p, c.bytes = c.bytes[:n], c.bytes[n:]
	return p
}
