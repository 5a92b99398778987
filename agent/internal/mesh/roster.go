package mesh

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/internal/wait"
	"github.com/pagemesh/pagemesh/membership"
)

const (
	// probeEvery is the pace at which silent peers are pinged, maxProbes at a time.
	probeEvery = 500 * time.Millisecond
	maxProbes  = 8
)

// roster is the members at one time. It does not change.
type roster struct {
	// serial tells it from all other rosters.
	serial  uint64
	members []membership.Member
	byName  map[pagemesh.NodeName]pagemesh.Node
	// coordinators are in the order of their names.
	coordinators []pagemesh.Node
	// ring has all coordinators, and zones those of each zone that has any.
	ring  coordinator.Ring
	zones map[pagemesh.Zone]coordinator.Ring
	// zone is this node's, home its ring, and neighbours are its members.
	// The last two are empty unless the zone has a coordinator.
	zone       pagemesh.Zone
	home       coordinator.Ring
	neighbours map[pagemesh.NodeName]bool
}

var lastRoster atomic.Uint64

func newRoster(members []membership.Member) *roster {
	members = grouped(members)
	r := &roster{serial: lastRoster.Add(1), members: members, byName: make(map[pagemesh.NodeName]pagemesh.Node, len(members))}
	byZone := map[pagemesh.Zone][]pagemesh.Node{}
	for _, m := range members {
		r.byName[m.Name] = m.Node
		if m.Coordinator {
			r.coordinators = append(r.coordinators, m.Node)
		}
		if m.Coordinator && m.Zone != "" {
			byZone[m.Zone] = append(byZone[m.Zone], m.Node)
		}
	}
	slices.SortFunc(r.coordinators, nameOrder)
	r.ring, r.zones = coordinator.NewRing(r.coordinators), make(map[pagemesh.Zone]coordinator.Ring, len(byZone))
	for zone, nodes := range byZone {
		r.zones[zone] = coordinator.NewRing(nodes)
	}
	return r
}

func nameOrder(a, b pagemesh.Node) int { return cmp.Compare(a.Name, b.Name) }

// grouped puts the members that have no zone in one, if they are too many to do without.
func grouped(members []membership.Member) []membership.Member {
	loose := 0
	for _, m := range members {
		if m.Zone == "" {
			loose++
		}
	}
	if loose <= coordinator.LargestCrowd {
		return members
	}
	members = slices.Clone(members)
	for i, m := range members {
		if m.Zone == "" && m.Groupable {
			members[i].Zone = coordinator.Group(m.Name)
		}
	}
	return members
}

// of completes a new roster for one of its members.
func (r *roster) of(self pagemesh.NodeName) *roster {
	for _, m := range r.members {
		if m.Name == self {
			r.zone = m.Zone
		}
	}
	home, ok := r.zones[r.zone]
	if !ok {
		return r
	}
	r.home, r.neighbours = home, map[pagemesh.NodeName]bool{}
	for _, m := range r.members {
		if m.Zone == r.zone {
			r.neighbours[m.Name] = true
		}
	}
	return r
}

// crowd counts the nodes that ask one coordinator when all read one block: that of
// this node's zone, or else the cluster's, which also hears from one node of each zone.
func (r *roster) crowd() int {
	outside := len(r.zones)
	for _, m := range r.members {
		if _, zoned := r.zones[m.Zone]; !zoned {
			outside++
		}
	}
	return max(len(r.neighbours), outside)
}

func (r *roster) has(node pagemesh.Node) bool { return r.byName[node.Name] == node }

// followMembers keeps the roster current, and has the holders' pages announced
// to coordinators that are new, or have restarted and lost their part.
func (m *Mesh) followMembers(ctx context.Context, c *connection) {
	for warned := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-c.cluster.Changed():
		}
		started := time.Now()
		now := newRoster(c.cluster.Members()).of(c.Self.Name)
		before := c.roster.Swap(now)
		if len(now.members) > 1 || len(before.members) > 1 || len(c.cluster.Lost()) > 0 {
			c.met.Store(true)
		}
		for _, member := range before.members {
			if !now.has(member.Node) {
				m.directory.each(func(d *directoryShard) { d.Forget(member.Node) })
			}
		}
		c.health.keepOnly(now.has)
		c.Remember(now.members)
		c.Announce(m.moved(before, now))
		if !warned && now.crowd() > coordinator.LargestCrowd {
			warned = true
			m.log.Warn("so many nodes share each coordinator that they will swamp it if all read one file", "nodes", now.crowd(), "zones", len(now.zones),
				"cure", "give each --zone about 100 nodes, with a coordinator among them, and upgrade nodes that lack that flag")
		}
		if now.zone != before.zone {
			m.log.Info("the cluster's size has changed this node's zone", "zone", now.zone, "members", len(now.members))
		}
		// However fast a large cluster changes, this takes a tenth of a core at most.
		wait.For(ctx.Done(), 9*time.Since(started))
	}
}

// probe pings silent peers, so that no reader has to find out whether they are back.
func (c *connection) probe(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.health.trouble:
		}
		for c.probeOnce(ctx) {
			if wait.For(ctx.Done(), probeEvery) {
				return
			}
		}
	}
}

// probeOnce reports whether to go on. A node that is cut off must, even with nobody to ping: it makes no other call.
func (c *connection) probeOnce(ctx context.Context) bool {
	roster := c.roster.Load()
	targets, cutOff := c.health.silentPeers()
	rand.Shuffle(len(targets), func(a, b int) { targets[a], targets[b] = targets[b], targets[a] })
	targets = targets[:min(len(targets), maxProbes)]
	if cutOff {
		for _, i := range rand.Perm(len(roster.members))[:min(len(roster.members), maxProbes)] {
			if node := roster.members[i].Node; node != c.Self.Node && !slices.Contains(targets, node) {
				targets = append(targets, node)
			}
		}
	}
	var pings sync.WaitGroup
	for _, node := range targets {
		pings.Go(func() {
			if c.endpoint.Ping(ctx, node) != nil {
				c.health.giveUp(node, roster.has(node))
			} else if c.health.answered(node) {
				// What it missed of our discards and fetches went to others, or nowhere.
				c.Announce(func(file pagemesh.File, s pagemesh.Stripe) bool {
					inZone, _ := roster.home.Owner(file, s)
					inCluster, _ := roster.ring.Owner(file, s)
					return inZone == node || inCluster == node
				})
			}
		})
	}
	pings.Wait()
	return len(targets) > 0 || cutOff
}
