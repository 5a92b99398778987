package mesh

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/membership"
	"github.com/pagemesh/pagemesh/transport"
)

// errDisconnected is the error of a call outside the cluster.
var errDisconnected = errors.New("this node is not in a cluster")

type counters struct{ total, wrong, timeouts, busy, corrupt atomic.Uint64 }

// Forward fills data from a holder, and sums with the sums that it has checked.
func (m *Mesh) Forward(ctx context.Context, holder pagemesh.Node, f transport.Forward, data []byte, sums []pagemesh.Sum) error {
	c := m.current.Load()
	if c == nil {
		return errDisconnected
	}
	return c.health.call(ctx, holder, asHolder, func(ctx context.Context) error {
		start := time.Now()
		delivery, err := c.endpoint.ForwardInto(ctx, holder, f, data, sums)
		m.counters.count(err)
		if err == nil {
			m.meter.Peer.Since(start)
			m.meter.Peers.Add(holder.Name, meter.Traffic{Fetched: uint64(len(data))})
			c.health.delivered(holder, len(data), delivery.Transfer)
		}
		return err
	})
}

func (c *counters) count(err error) {
	c.total.Add(1)
	refusal, refused := errors.AsType[transport.Refusal](err)
	switch {
	case refused && refusal.Wrong():
		c.wrong.Add(1)
	case refused:
		c.busy.Add(1)
	case errors.Is(err, transport.ErrCorrupt):
		c.corrupt.Add(1)
	case errors.Is(err, transport.ErrSilent), errors.Is(err, transport.ErrStalled):
		c.timeouts.Add(1)
	}
}

// Peer is a member, and what this node thinks of it.
type Peer struct {
	membership.Member
	// Avoided is why this node does not read from it now, or "".
	Avoided Reason
}

// Stats is the state of the mesh, with counts since the worker started.
type Stats struct {
	Peers                                    []Peer
	Forwards, Wrong, Timeouts, Busy, Corrupt uint64
	DirectoryBlocks                          int
}

// Stats has no peers while the mesh is not connected.
func (m *Mesh) Stats() Stats {
	n := &m.counters
	s := Stats{Forwards: n.total.Load(), Wrong: n.wrong.Load(), Timeouts: n.timeouts.Load(), Busy: n.busy.Load(), Corrupt: n.corrupt.Load()}
	if c := m.current.Load(); c != nil {
		for _, member := range c.roster.Load().members {
			s.Peers = append(s.Peers, Peer{member, c.health.reason(member.Node)})
		}
	}
	m.directory.each(func(d *directoryShard) { s.DirectoryBlocks += d.Blocks() })
	return s
}
