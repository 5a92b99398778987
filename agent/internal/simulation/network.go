package simulation

import (
	"context"
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/mesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

// The limits of the agent's transport and mesh.
const (
	maxOutgoing = 512
	maxIncoming = 2048
	idleTimeout = 30_000_000
	watchTick   = 100_000
	probeEvery  = 500_000
	penaltyTime = 5_000_000
)

var (
	silence = inMicros(transport.DefaultTimeouts.Silence)
	stall   = inMicros(transport.DefaultTimeouts.Stall)
)

// port is a host's link. It carries one block at a time in each direction.
type port struct {
	// up and down are when it is free again.
	up, down       micros
	sent, received int64
}

// host is a node's side of the network.
type host struct {
	port
	// cpu is when its core for handshakes and calls is free again.
	cpu, worked micros
	links       map[*node]*link
	incoming    int
	silent      []pagemesh.NodeName
	stalled     []penalty
}

type penalty struct {
	name  pagemesh.NodeName
	until micros
}

// link is an outgoing connection.
type link struct {
	to *node
	// ready is the end of the handshake, heard the last reply that is on its way.
	ready, heard, used micros
	doomed             bool
}

func (s *simulation) onWire(bytes int64) micros {
	return micros(float64(bytes*8) * framing / float64(s.Mbit))
}

// transfer has a port send bytes to the node, which occupies both links for a time. It reports whether they beat the deadline.
func (n *node) transfer(from *port, start micros, bytes int64, busy, deadline micros) bool {
	from.up = max(from.up, start) + busy
	n.sleepUntil(min(from.up+latency, deadline))
	if n.now == deadline {
		return false
	}
	from.sent += bytes
	// The data waits if this node's link was carrying another sender's.
	n.down = max(n.now, n.down+busy)
	n.sleepUntil(n.down)
	n.received += bytes
	return true
}

// Ask is part of pages.Mesh. The methods after it make a node the mesh.Coordinators that it needs.
func (n *node) Ask(ctx context.Context, q coordinator.Question) coordinator.Answer {
	return mesh.Route(ctx, n, q)
}

func (n *node) Zoned() bool                           { return n.zone != nil }
func (n *node) Neighbour(name pagemesh.NodeName) bool { return n.zone.names[name] }
func (n *node) NoteOutside(q coordinator.Question)    { n.outside.Add(q.File, q.Version, q.Wanted) }

func (n *node) Owner(file pagemesh.File, s pagemesh.Stripe, inZone bool) (pagemesh.Node, bool) {
	if inZone {
		return n.zone.ring.Owner(file, s, n.silent...)
	}
	return n.ring.Owner(file, s, n.silent...)
}

func (n *node) Avoided() []pagemesh.NodeName {
	n.stalled = slices.DeleteFunc(n.stalled, func(p penalty) bool { return p.until <= n.now })
	names := slices.Clone(n.silent)
	for _, p := range n.stalled {
		names = append(names, p.name)
	}
	return names
}

func (n *node) AskNode(_ context.Context, owner pagemesh.Node, q coordinator.Question) (answer coordinator.Answer, err error) {
	err = n.call(&n.nodes[owner.Life], func(to *node) {
		answer = to.directory.Ask(n.Now(), n.Node, q)
		to.questions++
		n.result.DirectoryBytes = max(n.result.DirectoryBytes, int64(to.directory.Listings())*n.Costs.Listing*min(n.grain, n.version.Blocks()))
	})
	return answer, err
}

// call has another node serve a request. Every request takes the same time to
// arrive, so that node can act on it at once, and still sees the same order.
func (n *node) call(to *node, serve func(*node)) error {
	if to == n {
		serve(to)
		return nil
	}
	if l := n.connect(to); l != nil {
		serve(to)
		reply, limit := n.exchange(to, inMicros(n.Costs.Call)), max(n.now, l.heard)+silence
		if reply <= limit {
			l.heard = reply
			n.sleepUntil(reply)
			return nil
		}
		n.sleepUntil(limit)
		n.silence(to)
	}
	n.result.Failures++
	return transport.ErrSilent
}

// exchange charges two nodes for a request and its reply, and returns when that arrives.
func (n *node) exchange(to *node, cost micros) micros {
	for _, end := range [...]*node{n, to} {
		end.cpu, end.worked = max(end.cpu, n.now)+cost/2, end.worked+cost/2
	}
	return max(n.cpu, to.cpu) + cost/2 + 2*latency
}

// connect returns the connection to a node, and dials it if there is none. It returns nil if the handshake is refused, or takes too long.
func (n *node) connect(to *node) *link {
	l := n.links[to]
	if l == nil {
		l = n.dial(to)
	}
	l.used = n.now
	n.sleepUntil(l.ready)
	if l.doomed {
		n.silence(to)
		return nil
	}
	return l
}

func (n *node) dial(to *node) *link {
	if len(n.links) >= maxOutgoing {
		n.hangUp(n.idlest())
	}
	l := &link{to: to, ready: n.now + 2*latency, doomed: true}
	n.links[to] = l
	if to.incoming < maxIncoming {
		done := n.exchange(to, inMicros(n.Costs.Handshake))
		to.incoming++
		if to.incoming > maxIncoming/2 {
			done += 2 * latency // QUIC checks the address first
		}
		l.ready, l.heard, l.doomed = min(done, n.now+silence), done, done > n.now+silence
		if l.doomed {
			n.at(done, func() { to.incoming-- })
		}
	}
	r := &n.result
	r.Outgoing, r.Incoming = max(r.Outgoing, len(n.links)), max(r.Incoming, to.incoming)
	r.ConnectionBytes = max(r.ConnectionBytes, int64(max(len(n.links)+n.incoming, len(to.links)+to.incoming))*n.Costs.Connection/2)
	return l
}

func (n *node) idlest() (idlest *link) {
	for _, l := range n.links {
		if idlest == nil || l.used < idlest.used || l.used == idlest.used && l.to.Life < idlest.to.Life {
			idlest = l
		}
	}
	return idlest
}

func (n *node) hangUp(l *link) {
	delete(n.links, l.to)
	if !l.doomed {
		l.to.incoming--
	}
}

// silence has a node read around a peer, and ping it until it answers.
func (n *node) silence(peer *node) {
	if l := n.links[peer]; l != nil {
		n.hangUp(l)
	}
	if !slices.Contains(n.silent, peer.Name) {
		n.silent = append(n.silent, peer.Name)
		n.probe(peer)
	}
}

func (n *node) probe(peer *node) {
	n.start(probeEvery, func() {
		if n.call(peer, func(*node) {}) != nil {
			n.probe(peer)
		} else {
			n.silent = slices.DeleteFunc(n.silent, func(name pagemesh.NodeName) bool { return name == peer.Name })
		}
	})
}

// watch stands for the timers of all parked forwards and idle connections.
func (s *simulation) watch() {
	s.at(s.now+watchTick, s.watch)
	for i := range s.nodes {
		n := &s.nodes[i]
		n.wake()
		if s.now < idleTimeout || s.now%(10*watchTick) != 0 {
			continue
		}
		for _, l := range n.links {
			if s.now-l.used >= idleTimeout {
				n.hangUp(l)
			}
		}
	}
}
