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

// peer is a connection to one node, from the start of its handshake.
type peer struct {
	ready chan struct{} // closed once conn or err is set
	conn  *quic.Conn
	err   error
	close context.CancelFunc
	// heard counts signs of life on any stream: a call that queues behind
	// another's data is not waiting for a dead node.
	heard atomic.Uint64

	// Guarded by Endpoint.mu.
	calls    int
	lastUsed time.Time
}

// acquire returns the connection to a node, and dials it if there is none.
func (e *Endpoint) acquire(node pagemesh.Node) (*peer, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ctx.Err() != nil {
		return nil, net.ErrClosed
	}
	p := e.peers[node]
	if p == nil {
		if len(e.peers) >= maxOutgoing && !e.closeIdlest() {
			return nil, Busy
		}
		ctx, cancel := context.WithCancel(e.ctx)
		p = &peer{ready: make(chan struct{}), close: cancel}
		e.peers[node] = p
		e.tasks.Go(func() { e.keep(ctx, node, p) })
	}
	p.calls++
	return p, nil
}

func (e *Endpoint) release(p *peer) {
	e.mu.Lock()
	defer e.mu.Unlock()
	p.calls--
	p.lastUsed = time.Now()
}

// keep owns a connection from its dial to its end.
func (e *Endpoint) keep(ctx context.Context, node pagemesh.Node, p *peer) {
	defer e.discard(node, p)
	p.conn, p.err = e.quic.Dial(ctx, net.UDPAddrFromAddrPort(node.Addr), e.tls, quicConfig())
	if p.err == nil {
		p.heard.Add(1)
	}
	close(p.ready)
	if p.err != nil {
		return
	}
	select {
	case <-ctx.Done():
		_ = p.conn.CloseWithError(0, "")
	case <-p.conn.Context().Done():
	}
}

// discard closes a connection, so that the next call dials afresh.
func (e *Endpoint) discard(node pagemesh.Node, p *peer) {
	p.close()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.peers[node] == p {
		delete(e.peers, node)
	}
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
	idlest.close()
	delete(e.peers, name)
	return true
}
