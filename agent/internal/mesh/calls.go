package mesh

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

// errDisconnected is the error of a call outside the cluster.
var errDisconnected = errors.New("this node is not in a cluster")

type counters struct{ total, wrong, timeouts, busy, corrupt atomic.Uint64 }

// Ask puts a question to the stripe's coordinator, or to its deputy if that
// one is silent. Without either, the answer has no turns.
func (m *Mesh) Ask(ctx context.Context, q coordinator.Question) coordinator.Answer {
	c := m.current.Load()
	if c == nil {
		return coordinator.Answer{}
	}
	defer m.meter.Question.Since(time.Now())
	asked := q.Avoid
	for range 2 {
		owner, ok := m.Owner(q.File, q.Wanted[0].Block.Stripe())
		if !ok || ctx.Err() != nil {
			break
		}
		q.Avoid = append(slices.Clone(asked), c.health.avoided()...)
		q.Avoid = q.Avoid[:min(len(q.Avoid), transport.MaxAvoided)]
		if owner == c.Self.Node {
			return handler{m, c}.Ask(owner, q)
		}
		var answer coordinator.Answer
		err := c.health.call(ctx, owner, asCoordinator, func(ctx context.Context) (err error) {
			answer, err = c.endpoint.Ask(ctx, owner, q)
			return err
		})
		if err == nil {
			return answer
		}
	}
	return coordinator.Answer{}
}

// Owner returns the coordinator that this node uses for a stripe now.
func (m *Mesh) Owner(file pagemesh.File, s pagemesh.Stripe) (pagemesh.Node, bool) {
	c := m.current.Load()
	if c == nil {
		return pagemesh.Node{}, false
	}
	roster := c.roster.Load()
	silent, _ := c.health.silentPeers()
	var skip []pagemesh.NodeName
	for _, node := range silent {
		if roster.has(node) {
			skip = append(skip, node.Name)
		}
	}
	return roster.ring.Owner(file, s, skip...)
}

// Report tells a coordinator what this node holds.
func (m *Mesh) Report(ctx context.Context, to pagemesh.Node, holdings []coordinator.Holding) error {
	c := m.current.Load()
	switch {
	case c == nil:
		return errDisconnected
	case to == c.Self.Node:
		handler{m, c}.Report(to, holdings)
		return nil
	}
	return c.health.call(ctx, to, asCoordinator, func(ctx context.Context) error {
		return c.endpoint.Report(ctx, to, holdings)
	})
}

// Forward fills data from a holder, and returns the sums that it has checked.
func (m *Mesh) Forward(ctx context.Context, holder pagemesh.Node, f transport.Forward, data []byte) ([]pagemesh.Sum, error) {
	c := m.current.Load()
	if c == nil {
		return nil, errDisconnected
	}
	var delivery transport.Delivery
	err := c.health.call(ctx, holder, asHolder, func(ctx context.Context) (err error) {
		start := time.Now()
		delivery, err = c.endpoint.Forward(ctx, holder, f, data)
		m.counters.count(err)
		if err == nil {
			m.meter.Peer.Since(start)
			m.meter.Peers.Add(holder.Name, meter.Traffic{Fetched: uint64(len(data))})
			c.health.delivered(holder, len(data), delivery.Transfer)
		}
		return err
	})
	return delivery.Sums, err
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
	pagemesh.Node
	Coordinator bool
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
			s.Peers = append(s.Peers, Peer{member.Node, member.Coordinator, c.health.reason(member.Node)})
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	s.DirectoryBlocks = m.directory.Blocks()
	return s
}
