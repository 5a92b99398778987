package mesh

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

// maxReportsOutside bounds the cluster's coordinators that one Report calls at a time.
const maxReportsOutside = 8

// Coordinators is one node's view of the coordinators. The simulation has its own.
type Coordinators interface {
	// Zoned reports whether the node is in a zone, and Neighbour whether another node is in that zone too.
	Zoned() bool
	Neighbour(pagemesh.NodeName) bool
	// Owner returns a stripe's coordinator in the zone or in the cluster, passing over silent ones.
	Owner(file pagemesh.File, s pagemesh.Stripe, inZone bool) (pagemesh.Node, bool)
	// Avoided returns the holders that the node does not read from now.
	Avoided() []pagemesh.NodeName
	// NoteOutside precedes a question that leaves the zone.
	NoteOutside(coordinator.Question)
	AskNode(context.Context, pagemesh.Node, coordinator.Question) (coordinator.Answer, error)
}

// Route puts a question to the stripe's coordinator in the node's zone, and what
// the zone lacks to the cluster's. If no coordinator answers, the answer has no turns.
func Route[C Coordinators](ctx context.Context, c C, q coordinator.Question) coordinator.Answer {
	if !c.Zoned() {
		return askOne(ctx, c, q)
	}
	var near coordinator.Answer
	// After a holder outside has failed, the zone could only name those that wait for this node.
	if len(q.Avoid) == 0 || c.Neighbour(q.Avoid[0]) {
		q.InZone = true
		near = askOne(ctx, c, q)
	}
	rest, lacks := q.Rest(near)
	if !lacks {
		return near
	}
	c.NoteOutside(rest)
	return coordinator.Combine(near, rest, askOne(ctx, c, rest))
}

// askOne asks one directory: the stripe's coordinator, or its deputy if that one is silent.
func askOne[C Coordinators](ctx context.Context, c C, q coordinator.Question) coordinator.Answer {
	asked := q.Avoid
	for range 2 {
		owner, ok := c.Owner(q.File, stripeOf(q.Wanted), q.InZone)
		if !ok || ctx.Err() != nil {
			break
		}
		q.Avoid = slices.Concat(asked, c.Avoided())
		q.Avoid = q.Avoid[:min(len(q.Avoid), transport.MaxAvoided)]
		if answer, err := c.AskNode(ctx, owner, q); err == nil {
			return answer
		}
	}
	return coordinator.Answer{}
}

// Ask is Route for this node.
func (m *Mesh) Ask(ctx context.Context, q coordinator.Question) coordinator.Answer {
	c := m.current.Load()
	if c == nil {
		return coordinator.Answer{}
	}
	defer m.meter.Question.Since(time.Now())
	return Route(ctx, router{m, c}, q)
}

// router is this node's Coordinators.
type router struct {
	mesh *Mesh
	*connection
}

func (r router) Zoned() bool                           { return r.roster.Load().zone != "" }
func (r router) Neighbour(name pagemesh.NodeName) bool { return r.roster.Load().neighbours[name] }
func (r router) Avoided() []pagemesh.NodeName          { return r.health.avoided() }

func (r router) NoteOutside(q coordinator.Question) {
	r.mesh.directory.with(q.File, stripeOf(q.Wanted), func(d *directoryShard) { d.outside.Add(q.File, q.Version, q.Wanted) })
}

func (r router) AskNode(ctx context.Context, owner pagemesh.Node, q coordinator.Question) (answer coordinator.Answer, err error) {
	m, c := r.mesh, r.connection
	if owner == c.Self.Node {
		return handler{m, c}.Ask(owner, q), nil
	}
	err = c.health.call(ctx, owner, asCoordinator, func(ctx context.Context) (err error) {
		answer, err = c.endpoint.Ask(ctx, owner, q)
		return err
	})
	return answer, err
}

func (c *connection) Owner(file pagemesh.File, s pagemesh.Stripe, inZone bool) (pagemesh.Node, bool) {
	roster := c.roster.Load()
	if inZone {
		return roster.home.Owner(file, s, c.silentMembers(roster)...)
	}
	return roster.ring.Owner(file, s, c.silentMembers(roster)...)
}

func (c *connection) silentMembers(r *roster) (names []pagemesh.NodeName) {
	silent, _ := c.health.silentPeers()
	for _, node := range silent {
		if r.has(node) {
			names = append(names, node.Name)
		}
	}
	return names
}

// Owner returns the coordinator that this node asks first for a stripe now, and reports to.
func (m *Mesh) Owner(file pagemesh.File, s pagemesh.Stripe) (pagemesh.Node, bool) {
	if c := m.current.Load(); c != nil && c.roster.Load().zone != "" {
		if owner, ok := c.Owner(file, s, true); ok {
			return owner, true
		}
	}
	return m.ClusterOwner(file, s)
}

// ClusterOwner returns the coordinator of a stripe that all zones share.
func (m *Mesh) ClusterOwner(file pagemesh.File, s pagemesh.Stripe) (pagemesh.Node, bool) {
	c := m.current.Load()
	if c == nil {
		return pagemesh.Node{}, false
	}
	return c.Owner(file, s, false)
}

// Owners returns all coordinators that list holders of a stripe: the cluster's, and each zone's.
func (m *Mesh) Owners(file pagemesh.File, s pagemesh.Stripe) (owners []pagemesh.Node) {
	c := m.current.Load()
	if c == nil {
		return nil
	}
	roster := c.roster.Load()
	skip := c.silentMembers(roster)
	first, ok := roster.ring.Owner(file, s, skip...)
	if !ok {
		return nil
	}
	for _, ring := range roster.zones {
		if owner, ok := ring.Owner(file, s, skip...); ok && owner != first {
			owners = append(owners, owner)
		}
	}
	return append(owners, first)
}

// Report tells the coordinator that Owner named what this node holds. If that
// is the zone's, the cluster's coordinators hear of the blocks that they list.
func (m *Mesh) Report(ctx context.Context, to pagemesh.Node, holdings []coordinator.Holding) error {
	c := m.current.Load()
	switch {
	case c == nil:
		return errDisconnected
	case c.roster.Load().zone == "":
		return m.tell(ctx, c, to, holdings)
	case !c.roster.Load().neighbours[to.Name]:
		// The zone has no coordinator that answers.
		for _, h := range holdings {
			m.directory.with(h.File, stripeOf(h.Extents), func(d *directoryShard) {
				d.outside.Add(h.File, h.Version, h.Extents)
				d.outside.Part(h) // forgets what is withdrawn
			})
		}
		return m.tell(ctx, c, to, holdings)
	}
	holdings = slices.Clone(holdings)
	for i := range holdings {
		holdings[i].InZone = true
	}
	err := m.tell(ctx, c, to, holdings)
	var others errgroup.Group
	others.SetLimit(maxReportsOutside)
	for owner, parts := range m.partsOutside(c, holdings) {
		others.Go(func() error { return m.tell(ctx, c, owner, parts) })
	}
	_ = others.Wait() // health has logged it, and the zone's coordinator is not at fault
	return err
}

func (m *Mesh) partsOutside(c *connection, holdings []coordinator.Holding) map[pagemesh.Node][]coordinator.Holding {
	parts := map[pagemesh.Node][]coordinator.Holding{}
	for _, h := range holdings {
		var listed bool
		m.directory.with(h.File, stripeOf(h.Extents), func(d *directoryShard) { h, listed = d.outside.Part(h) })
		if !listed {
			continue
		}
		if owner, ok := c.Owner(h.File, stripeOf(h.Extents), false); ok {
			parts[owner] = append(parts[owner], h)
		}
	}
	return parts
}

func (m *Mesh) tell(ctx context.Context, c *connection, to pagemesh.Node, holdings []coordinator.Holding) error {
	if to == c.Self.Node {
		handler{m, c}.Report(to, holdings)
		return nil
	}
	return c.health.call(ctx, to, asCoordinator, func(ctx context.Context) error {
		return c.endpoint.Report(ctx, to, holdings)
	})
}

// moved returns a test of whether a stripe that this node holds has a new coordinator that should list it.
func (m *Mesh) moved(before, now *roster) func(pagemesh.File, pagemesh.Stripe) bool {
	inZone, inCluster := now.home.MovedFrom(before.home), now.ring.MovedFrom(before.ring)
	return func(file pagemesh.File, s pagemesh.Stripe) bool {
		return inZone(file, s) || (now.neighbours == nil || m.listedOutside(file, s)) && inCluster(file, s)
	}
}

func (m *Mesh) listedOutside(file pagemesh.File, s pagemesh.Stripe) (listed bool) {
	m.directory.with(file, s, func(d *directoryShard) { listed = d.outside.Has(file, s) })
	return listed
}
