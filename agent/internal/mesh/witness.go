package mesh

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/pagemesh/pagemesh"
)

// witnesses is how many members a node compares its refreshes with.
const witnesses = 3

// Witnesses returns a few other members that answer. They stay the same, so that their
// connections do, and differ by node, so that news crosses the cluster in a few steps.
// Alone says that there is no other node, not even one that is out of reach.
func (t *Trees) Witnesses() (some []pagemesh.Node, alone bool) {
	c := t.mesh.current.Load()
	if c == nil {
		return nil, false
	}
	r := c.roster.Load()
	if len(r.members) == 1 {
		return nil, len(t.mesh.Lost()) == 0
	}
	skip := append(c.silentMembers(r), c.Self.Name)
	score := func(n pagemesh.Node) uint64 { return xxhash.Sum64String(string(c.Self.Name + "/" + n.Name)) }
	for _, m := range r.members {
		if len(some) == witnesses && score(m.Node) >= score(some[witnesses-1]) || slices.Contains(skip, m.Name) {
			continue
		}
		some = append(some, m.Node)
		slices.SortFunc(some, func(a, b pagemesh.Node) int { return cmp.Compare(score(a), score(b)) })
		some = some[:min(len(some), witnesses)]
	}
	return some, false
}

// Lost is membership.Cluster.Lost. Until this worker has met another node, it
// is the nodes that the last worker knew, of which there are only the addresses.
func (m *Mesh) Lost() (names []pagemesh.NodeName) {
	c := m.current.Load()
	if c == nil {
		return nil
	} else if c.met.Load() {
		return c.cluster.Lost()
	}
	for _, addr := range slices.SortedFunc(slices.Values(c.Known), netip.AddrPort.Compare) {
		if addr != c.Self.Gossip() {
			names = append(names, pagemesh.NodeName(addr.String()))
		}
	}
	return names
}
