package mesh

import (
	"context"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

// The operator's calls go to avoided peers too, and do not count against any.

// Command is transport.Endpoint.Errand. This node may be the one asked.
func (m *Mesh) Command(ctx context.Context, to pagemesh.Node, message []byte) ([]byte, error) {
	switch c := m.current.Load(); {
	case c == nil:
		return nil, errDisconnected
	case to == c.Self.Node:
		return c.Command(ctx, message), nil
	default:
		return c.endpoint.Errand(ctx, to, message)
	}
}

// Endpoint returns the transport, for a test of the way to a node.
func (m *Mesh) Endpoint() (*transport.Endpoint, error) {
	if c := m.current.Load(); c != nil {
		return c.endpoint, nil
	}
	return nil, errDisconnected
}

// Survey is coordinator.Directory.Survey on this node's part.
func (m *Mesh) Survey(file pagemesh.File, v pagemesh.Version, s pagemesh.Stripe, apart pagemesh.NodeName) (survey coordinator.Survey) {
	m.directory.with(file, s, func(d *directoryShard) { survey = d.Survey(file, v, s, apart) })
	return survey
}

// SetTimeouts applies to the calls that start after it, and lasts through a Connect.
func (m *Mesh) SetTimeouts(t transport.Timeouts) {
	m.timeouts.Store(&t)
	if c := m.current.Load(); c != nil {
		c.endpoint.SetTimeouts(t)
	}
}

func (h handler) Errand(ctx context.Context, message []byte) []byte {
	return h.conn.Command(ctx, message)
}
