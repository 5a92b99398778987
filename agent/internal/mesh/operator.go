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

// Ping returns once a node has answered, with a block of data if loaded is set.
func (m *Mesh) Ping(ctx context.Context, to pagemesh.Node, loaded bool) error {
	switch c := m.current.Load(); {
	case c == nil:
		return errDisconnected
	case loaded:
		return c.endpoint.Ballast(ctx, to)
	default:
		return c.endpoint.Ping(ctx, to)
	}
}

// Route is transport.Endpoint.Route.
func (m *Mesh) Route(ctx context.Context, to pagemesh.Node) (transport.Route, error) {
	c := m.current.Load()
	if c == nil {
		return transport.Route{}, errDisconnected
	}
	return c.endpoint.Route(ctx, to)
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
