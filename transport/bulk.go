package transport

import (
	"cmp"
	"context"
	"fmt"
	"net"

	"github.com/pagemesh/pagemesh/internal/nic"
)

// Bulk is the way that large replies travel.
type Bulk string

// The ways. The empty one is BulkAuto.
const (
	// BulkAuto picks BulkQUIC up to 1 Gbit/s, and BulkTLS above, or if the rate is unknown.
	BulkAuto Bulk = "auto"
	BulkQUIC Bulk = "quic"
	BulkTLS  Bulk = "tls"
	// BulkTCP is authenticated, but sends pages unencrypted. It takes both nodes to choose it.
	BulkTCP Bulk = "tcp"
)

// link is the interface that leads to the other nodes.
type link struct {
	name string
	rate nic.Rate
}

func findLink(c Config) link {
	found, err := nic.Find(c.Interface, c.Self.Addr.Addr())
	if err != nil {
		return link{"unknown", nic.Unknown}
	}
	return link{found.Attrs().Name, nic.RateOf(found)}
}

// on resolves BulkAuto. The adapters that name no rate are mostly virtual, and fast.
func (b Bulk) on(rate nic.Rate) Bulk {
	switch {
	case b == BulkQUIC, b == BulkTLS, b == BulkTCP:
		return b
	case rate <= nic.Gbit:
		return BulkQUIC
	}
	return BulkTLS
}

// listenForLanes chooses this node's lane. It does without one whose port it cannot have.
func (e *Endpoint) listenForLanes(c Config, l link) {
	e.own = Route{Lane: c.Bulk.on(l.rate)}
	if e.own.Lane != BulkQUIC {
		config := net.ListenConfig{Control: nic.Pin(c.Interface)}
		config.SetMultipathTCP(false)
		listener, err := config.Listen(context.Background(), "tcp", e.socket.local.String())
		if err != nil {
			e.own = Route{BulkQUIC, "this node has no TCP lane: " + err.Error(),
				fmt.Sprintf("free TCP port %d and run pagemesh restart, or choose --bulk quic", e.socket.local.Port)}
			e.log.Warn("the TCP lane has no port, so pages travel over QUIC", "error", err, "cure", e.own.Cure)
			return
		}
		e.lanes, e.dialer.Control = listener.(*net.TCPListener), config.Control
		if from := c.Listen.Addr(); !from.IsUnspecified() {
			e.dialer.LocalAddr = &net.TCPAddr{IP: from.AsSlice(), Zone: from.Zone()}
		}
		e.laneTLS = e.tls.Clone()
		e.laneTLS.NextProtos, e.laneTLS.DynamicRecordSizingDisabled = []string{sessionProtocol, pagesLaneProtocol}, true
	}
	e.choice = e.log.With("lane", e.own.Lane, "bulk", cmp.Or(c.Bulk, BulkAuto), "interface", l.name, "rate", l.rate.String())
}
