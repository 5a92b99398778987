package transport

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"net"
	"sync"
)

// records lies under TLS. It keeps that from reading past a record, into
// a clear body, and joins the records of a message into one system call.
type records struct {
	net.Conn
	in   *bufio.Reader
	left int // of the record that is being read
	// gathering is set after the handshake.
	gathering bool
	// parts and unsent are flush's. As its variables they would be allocated for each message.
	parts  [2][]byte
	unsent net.Buffers

	mu  sync.Mutex // guards out, which a reader may add an alert to; nothing blocks under it
	out *bytes.Buffer
}

var outputs = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (r *records) Read(p []byte) (int, error) {
	if r.left == 0 {
		const header, lengthAt = 5, 3
		h, err := r.in.Peek(header)
		if err != nil {
			return 0, err
		}
		r.left = header + int(binary.BigEndian.Uint16(h[lengthAt:]))
	}
	n, err := r.in.Read(p[:min(len(p), r.left)])
	r.left -= n
	return n, err
}

func (r *records) Write(p []byte) (int, error) {
	if !r.gathering {
		return r.Conn.Write(p)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.out == nil {
		r.out = outputs.Get().(*bytes.Buffer)
		r.out.Reset()
	}
	return r.out.Write(p)
}

// flush follows a Write. It sends the records, and then some bytes as they are.
func (r *records) flush(clear []byte) error {
	r.mu.Lock()
	out := r.out
	r.out = nil
	r.mu.Unlock()
	defer outputs.Put(out)
	r.unsent = append(r.parts[:0], out.Bytes(), clear)
	_, err := r.unsent.WriteTo(r.Conn)
	return err
}
