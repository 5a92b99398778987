package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

// The first calls to a node wait for its lane only while that is the quicker way.
const (
	// portGrace is for the port to answer. QUIC's own handshake takes as long.
	portGrace = 2 * time.Millisecond
	// greetingGrace is for the rest, once the port has proved open.
	greetingGrace = 100 * time.Millisecond
)

func endOf(addr net.Addr) netip.AddrPort {
	end := addr.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(end.Addr().Unmap().WithZone(""), end.Port())
}

// open dials a lane, or says why there is none. It calls release if callers should not wait for it.
func (e *Endpoint) open(node pagemesh.Node, c class, release func()) (*session, Route) {
	w, err := e.connect(node, c, release)
	if err != nil && !errors.Is(err, Busy) {
		release()
		if instead, offered := e.offersLane(node); !offered {
			return nil, instead
		}
		// A worker that restarts refuses the dial, and its successor answers.
		if !os.IsTimeout(err) {
			w, err = e.connect(node, c, release)
		}
	}
	switch {
	case err == nil:
	case errors.Is(err, Busy) || e.ctx.Err() != nil:
		return nil, Route{Lane: BulkQUIC, Note: err.Error()}
	default:
		return nil, blocked(node, err)
	}
	ctx, end := context.WithCancelCause(e.ctx)
	l := newSession(ctx, end, w.heard)
	l.wire, l.doubted = w, make(chan struct{}, 1)
	l.open()
	if e.own.Lane == BulkTCP && !w.clear {
		return l, Route{Lane: BulkTLS, Note: "the node has not chosen tcp, or something on the way relays the connection"}
	}
	return l, e.own
}

// offersLane asks over QUIC, so that neither a dead node nor one without a lane is taken for a firewall.
func (e *Endpoint) offersLane(node pagemesh.Node) (instead Route, offered bool) {
	c := newCall(request{Ping: true})
	defer c.free()
	err := e.call(e.ctx, node, c)
	switch theirs := c.lane; {
	case err != nil:
		return Route{Lane: BulkQUIC, Note: err.Error()}, false
	case theirs == "":
		return Route{BulkQUIC, "the node runs a release without the TCP lane", "upgrade it"}, false
	case theirs == BulkQUIC:
		return Route{Lane: BulkQUIC, Note: "the node sends over QUIC alone"}, false
	}
	return Route{}, true
}

func blocked(node pagemesh.Node, cause error) Route {
	return Route{BulkQUIC, fmt.Sprintf("TCP to %s is blocked: %v", node.Addr, cause),
		fmt.Sprintf("let TCP port %d through the firewall, with the same MTU all the way, or choose --bulk quic", node.Addr.Port())}
}

func (e *Endpoint) connect(node pagemesh.Node, c class, release func()) (*wire, error) {
	ctx, cancel := context.WithTimeout(e.ctx, laneHandshake)
	defer cancel()
	defer time.AfterFunc(greetingGrace, release).Stop()
	dialer := e.dialer
	dialer.Control = func(network, address string, raw syscall.RawConn) error {
		// The kernel is asked, because on a busy machine the dial may hear of it late.
		time.AfterFunc(portGrace, func() {
			if control(raw, connected) != nil {
				release()
			}
		})
		return e.dialer.Control(network, address, raw)
	}
	tcp, err := dialer.DialContext(ctx, "tcp", node.Addr.String())
	if err != nil {
		return nil, err
	}
	spare := context.AfterFunc(ctx, func() { _ = tcp.Close() })
	w, err := e.greet(tcp.(*net.TCPConn), c)
	if !spare() || err != nil {
		_ = tcp.Close()
		return nil, cmp.Or(ctx.Err(), err)
	}
	return w, nil
}

func connected(fd int) error {
	_, err := unix.Getpeername(fd)
	return err
}

// greet opens a lane on a new connection.
func (e *Endpoint) greet(tcp *net.TCPConn, c class) (*wire, error) {
	// One system call reads a reply of one page. A large clear body is read past the
	// buffer, but an encrypted one would cost a system call for each record.
	clear, readBuffer := e.own.Lane == BulkTCP, 2*pagemesh.PageSize
	if !clear && c == bulk {
		readBuffer = 64 << 10
	}
	w, err := newLaneWire(tcp, readBuffer, tls.Client, e.laneTLS)
	if err != nil {
		return nil, err
	}
	req := request{Protocol: protocol, From: e.self, Hello: &hello{clear, endOf(tcp.LocalAddr()), endOf(tcp.RemoteAddr()), c}}
	if err := w.send(e.ctx, laneHandshake, greeting, &req, nil); err != nil {
		return nil, err
	}
	var r reply
	switch _, err := w.read(&r, new(fields)); {
	case err != nil:
		return nil, err
	case r.Refusal != 0:
		return nil, r.Refusal
	case r.Lane != BulkTLS && (r.Lane != BulkTCP || !clear):
		return nil, fmt.Errorf("the node has chosen %.20q, which was not offered", r.Lane)
	}
	w.clear = r.Lane == BulkTCP
	return w, w.skip()
}
