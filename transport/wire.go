package transport

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/pagemesh/pagemesh"
)

// A session is one TCP connection or QUIC stream from an asker to a holder, which carries many calls at once.
// Each message is a call's number and the length of a body, both 32-bit and big-endian, then a frame, then the body.
// An empty frame cancels a call if the asker sends it, and is a keep-alive if the holder does.
//
// On TCP all of that is inside TLS, with one exception: on a clear lane, the bodies go as they are, between
// its records. So even there no request can be forged, replayed or moved to another connection.

const (
	// The TLS handshake picks sessionProtocol, unless the other node has an earlier release. With that,
	// each call over QUIC has a stream of its own, and a lane is a session for pages alone, all in CBOR.
	sessionProtocol    = "pagemesh-session"
	streamCallProtocol = "pagemesh"
	pagesLaneProtocol  = "pagemesh-lane"

	headSize = 8
	// greeting is the number of the first call, which is a hello.
	greeting = 0
	// maxSmall is the largest body on a session for small messages.
	maxSmall = 32 << 10
)

// class tells a node's sessions apart, so that a small reply never waits behind a large one.
type class uint8

const (
	bulk class = iota
	small
	classes
)

// hello opens a session. On a lane it is answered.
type hello struct {
	// Clear asks for bodies in the clear.
	Clear bool `cbor:"1,keyasint,omitempty"`
	// Asker and Holder are a lane's ends, as the asker sees them. If the holder
	// sees others, something relays the connection, and it stays encrypted.
	Asker  netip.AddrPort `cbor:"2,keyasint"`
	Holder netip.AddrPort `cbor:"3,keyasint"`
	Class  class          `cbor:"4,keyasint,omitempty"`
}

// carrier is a TCP connection or a QUIC stream. Close ends both directions at once.
type carrier interface {
	io.ReadWriteCloser
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// wire is either end of a session. It has one reader at a time, and any number of senders.
type wire struct {
	carrier carrier
	// tls and records are those of a lane. QUIC does its own encryption.
	tls     *tls.Conn
	records records
	// compact says that the other end speaks sessionProtocol, and clear that bodies bypass TLS.
	compact, clear bool
	// single says that the carrier is the stream of one call, whose messages have no head.
	single bool
	// heard counts the signs of life from the other end.
	heard *atomic.Uint64

	// These are the reader's.
	in     io.Reader
	head   [headSize]byte
	frames frameReader
	body   io.LimitedReader

	// sending is held while a message is sent, and guards deadline. Unlike a mutex, it is fair, and the wait can be given up.
	sending  chan struct{}
	deadline time.Time
}

func newStreamWire(stream *quic.Stream, heard *atomic.Uint64) *wire {
	return &wire{carrier: quicStream{stream}, in: noticing{stream, heard}, heard: heard, sending: make(chan struct{}, 1)}
}

// newLaneWire makes the TLS handshake.
func newLaneWire(tcp *net.TCPConn, readBuffer int, side func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) (*wire, error) {
	w := &wire{carrier: tcp, heard: new(atomic.Uint64), sending: make(chan struct{}, 1)}
	w.records.Conn, w.records.in = tcp, bufio.NewReaderSize(noticing{tcp, w.heard}, readBuffer)
	w.tls = side(&w.records, config)
	err := w.tls.Handshake()
	w.in, w.records.gathering = w.tls, true
	w.compact = w.tls.ConnectionState().NegotiatedProtocol == sessionProtocol
	return w, err
}

// tryLock reports whether the caller may write now.
func (w *wire) tryLock() bool {
	select {
	case w.sending <- struct{}{}:
		return true
	default:
		return false
	}
}

// send writes one message, unless ctx ends while others are being written.
func (w *wire) send(ctx context.Context, patience time.Duration, id uint32, m message, body []byte) error {
	select {
	case w.sending <- struct{}{}:
		return w.writeAndUnlock(patience, id, m, body)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

var encoders = sync.Pool{New: func() any { return new(codec) }}

// writeAndUnlock closes the carrier if the message cannot be written within patience.
func (w *wire) writeAndUnlock(patience time.Duration, id uint32, m message, body []byte) error {
	defer func() { <-w.sending }()
	c := encoders.Get().(*codec)
	defer encoders.Put(c)
	c.bytes, c.err = c.bytes[:0], nil
	if !w.single {
		c.bytes = binary.BigEndian.AppendUint32(c.bytes, id)
		c.bytes = binary.BigEndian.AppendUint32(c.bytes, uint32(len(body)))
	}
	if err := appendFrame(c, m, w.compact); err != nil {
		return err
	}
	if !w.clear && len(body) <= maxSmall { // a copy costs less than another record or packet
		c.bytes, body = append(c.bytes, body...), nil
	}
	if w.single && len(body) > 0 {
		w.carrier.(quicStream).SetPriority(urgency[bulk], false)
	}
	// The deadline is a timer, so it is moved once a tick at most.
	if due := time.Now().Add(patience); w.deadline.Sub(due).Abs() > sweepEvery {
		w.deadline = due
		_ = w.carrier.SetWriteDeadline(due) // a failure shows in the write
	}
	if err := w.write(c.bytes, body); err != nil {
		_ = w.carrier.Close()
		return fmt.Errorf("%w: %w", errDetour, err)
	}
	return nil
}

func (w *wire) write(frame, body []byte) error {
	var out io.Writer = w.carrier
	if w.tls != nil {
		out = w.tls
	}
	_, err := out.Write(frame)
	if err == nil && !w.clear && len(body) > 0 {
		_, err = out.Write(body)
		body = nil
	}
	if err == nil && w.tls != nil {
		err = w.records.flush(body)
	}
	return err
}

// read reads up to w.body, which must be read before the next message. An empty frame gives errKeepAlive.
func (w *wire) read(m message, into *fields) (id uint32, err error) {
	if _, err := io.ReadFull(w.in, w.head[:]); err != nil {
		return 0, err
	}
	w.body = io.LimitedReader{R: w.in, N: int64(binary.BigEndian.Uint32(w.head[4:]))}
	if w.clear {
		w.body.R = w.records.in
	}
	if w.body.N > pagemesh.BlockSize {
		return 0, fmt.Errorf("a message has a body of %d bytes; the limit is %d", w.body.N, pagemesh.BlockSize)
	}
	return binary.BigEndian.Uint32(w.head[:]), w.frames.read(w.in, m, into)
}

// skip reads what is left of the body.
func (w *wire) skip() error {
	if w.body.N == 0 {
		return nil
	}
	_, err := io.CopyN(io.Discard, &w.body, w.body.N)
	return err
}

// noticing counts each successful read as a sign of life.
type noticing struct {
	io.Reader
	heard *atomic.Uint64
}

func (n noticing) Read(p []byte) (int, error) {
	count, err := n.Reader.Read(p)
	if count > 0 {
		n.heard.Add(1)
	}
	return count, err
}
