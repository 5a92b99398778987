package transport

import (
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/pagemesh/pagemesh"
)

// maxOutgoing bounds the connections to other nodes. Beyond it, the one that
// has been unused for longest is closed.
const maxOutgoing = 512

// peer is a QUIC connection to one node, from the start of its handshake.
type peer struct {
	ready chan struct{} // closed once conn is set
	conn  *quic.Conn
	// The connection and its sessions end together.
	ctx context.Context
	end context.CancelCauseFunc
	// heard counts signs of life on any stream: a call that queues behind
	// another's data is not waiting for a dead node.
	heard atomic.Uint64

	// Guarded by Endpoint.mu.
	sessions [classes]*session
	calls    int
	lastUsed time.Time
}

// acquire returns the connection to a node and one of its sessions. It starts to open what is not there.
func (e *Endpoint) acquire(node pagemesh.Node, c class) (*peer, *session, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ctx.Err() != nil {
		return nil, nil, net.ErrClosed
	}
	p := e.peers[node]
	if p == nil && len(e.peers) >= maxOutgoing && !e.closeIdlest() {
		return nil, nil, Busy
	}
	if p == nil || p.ctx.Err() != nil {
		p = e.dialQUIC(node)
		e.peers[node] = p
	}
	if p.sessions[c] == nil {
		p.sessions[c] = e.openStream(p, c)
	}
	p.calls++
	return p, p.sessions[c], nil
}

func (e *Endpoint) release(p *peer) {
	e.mu.Lock()
	defer e.mu.Unlock()
	p.calls--
	p.lastUsed = time.Now()
}

// dialQUIC starts the goroutine that owns a connection from its dial to its end.
func (e *Endpoint) dialQUIC(node pagemesh.Node) *peer {
	p := &peer{ready: make(chan struct{})}
	p.ctx, p.end = context.WithCancelCause(e.ctx)
	e.tasks.Go(func() {
		p.end(e.keep(node, p))
		e.mu.Lock()
		defer e.mu.Unlock()
		if e.peers[node] == p {
			delete(e.peers, node)
		}
	})
	return p
}

func (e *Endpoint) keep(node pagemesh.Node, p *peer) (err error) {
	p.conn, err = e.quic.Dial(p.ctx, net.UDPAddrFromAddrPort(node.Addr), e.tls, quicConfig())
	if err != nil {
		return err
	}
	p.heard.Add(1)
	close(p.ready)
	select {
	case <-p.ctx.Done():
		return p.conn.CloseWithError(0, "")
	case <-p.conn.Context().Done():
		return context.Cause(p.conn.Context())
	}
}

// openStream returns a session at once, so that its timeouts cover the handshake. Its calls wait for that.
func (e *Endpoint) openStream(p *peer, c class) *session {
	s := newSession(p.ctx, p.end, &p.heard)
	e.tasks.Go(func() {
		select {
		case <-p.ready:
		case <-p.ctx.Done():
			return
		}
		if p.conn.ConnectionState().TLS.NegotiatedProtocol != sessionProtocol {
			s.streams = p.conn
			s.open()
			return
		}
		stream, err := p.conn.OpenStreamSync(p.ctx)
		if err == nil {
			stream.SetPriority(urgency[small], false)
			s.wire = newStreamWire(stream, &p.heard)
			s.wire.compact = true
			err = s.wire.send(p.ctx, e.patience(), greeting, &request{Protocol: protocol, From: e.self, Hello: &hello{Class: c}}, nil)
		}
		if err == nil {
			s.open()
			err = s.run(nil)
		}
		p.end(err)
	})
	return s
}

func (e *Endpoint) closeIdlest() bool {
	var (
		idlest *peer
		name   pagemesh.Node
	)
	for node, p := range e.peers {
		if p.calls == 0 && (idlest == nil || p.lastUsed.Before(idlest.lastUsed)) {
			idlest, name = p, node
		}
	}
	if idlest == nil {
		return false
	}
	idlest.end(errIdle)
	delete(e.peers, name)
	return true
}
