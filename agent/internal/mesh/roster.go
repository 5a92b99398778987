package mesh

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/membership"
)

const (
	// probeEvery is the pace at which silent peers are pinged, maxProbes at a time.
	probeEvery = 500 * time.Millisecond
	maxProbes  = 8
)

// roster is the members at one time. It does not change.
type roster struct {
	members []membership.Member
	byName  map[pagemesh.NodeName]pagemesh.Node
	ring    coordinator.Ring
}

func newRoster(members []membership.Member) *roster {
	r := &roster{members: members, byName: make(map[pagemesh.NodeName]pagemesh.Node, len(members))}
	var coordinators []pagemesh.Node
	for _, m := range members {
		r.byName[m.Name] = m.Node
		if m.Coordinator {
			coordinators = append(coordinators, m.Node)
		}
	}
	r.ring = coordinator.NewRing(coordinators)
	return r
}

func (r *roster) has(node pagemesh.Node) bool { return r.byName[node.Name] == node }

// followMembers keeps the roster current, and has the holders' pages announced
// to coordinators that are new, or have restarted and lost their part.
func (m *Mesh) followMembers(ctx context.Context, c *connection) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.cluster.Changed():
		}
		started := time.Now()
		now := newRoster(c.cluster.Members())
		before := c.roster.Swap(now)
		m.mu.Lock()
		for _, member := range before.members {
			if !now.has(member.Node) {
				m.directory.Forget(member.Node)
			}
		}
		m.mu.Unlock()
		c.health.keepOnly(now.has)
		c.Remember(now.members)
		c.Announce(func(file pagemesh.File, s pagemesh.Stripe) bool {
			was, _ := before.ring.Owner(file, s)
			is, _ := now.ring.Owner(file, s)
			return was != is
		})
		// However fast a large cluster changes, this takes a tenth of a core at most.
		select {
		case <-ctx.Done():
		case <-time.After(9 * time.Since(started)):
		}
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
			select {
			case <-ctx.Done():
				return
			case <-time.After(probeEvery):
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
					owner, _ := roster.ring.Owner(file, s)
					return owner == node
				})
			}
		})
	}
	pings.Wait()
	return len(targets) > 0 || cutOff
}
