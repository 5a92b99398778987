package membership

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"

	"github.com/fxamacker/cbor/v2"
	"github.com/hashicorp/memberlist"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// witnesses is about how many members log that a node has come or gone.
const witnesses = 256

// meta is what a node says of itself. memberlist limits it to 512 bytes.
type meta struct {
	Life        uint64        `cbor:"1,keyasint"`
	Coordinator bool          `cbor:"2,keyasint,omitempty"`
	Zone        pagemesh.Zone `cbor:"3,keyasint,omitempty"`
	Groupable   bool          `cbor:"4,keyasint,omitempty"`
}

// delegate takes memberlist's calls, and keeps them out of Cluster's methods.
type delegate struct{ *Cluster }

func (d *delegate) NodeMeta(int) []byte {
	encoded, _ := cbor.Marshal(meta{d.self.Life, d.self.Coordinator, d.self.Zone, d.self.Groupable}) // these always encode
	return encoded
}

func decodeMember(n *memberlist.Node) (Member, bool) {
	var m meta
	ip, ok := netip.AddrFromSlice(n.Addr)
	if !ok || n.Port == 0 || n.Port == 65535 || cbor.Unmarshal(n.Meta, &m) != nil {
		return Member{}, false
	}
	addr := netip.AddrPortFrom(ip.Unmap(), n.Port+1)
	return Member{pagemesh.Node{Name: pagemesh.NodeName(n.Name), Addr: addr, Life: m.Life}, m.Coordinator, m.Zone, m.Groupable}, true
}

func (d *delegate) NotifyJoin(n *memberlist.Node) {
	if d.admit(n) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.logChange("a node joined", n)
	}
}

// logChange is mostly quiet in a large cluster, where a line from every node for
// every other would come to millions. The caller holds mu.
func (d *delegate) logChange(what string, n *memberlist.Node) {
	level := slog.LevelInfo
	if rand.IntN(len(d.members)) >= witnesses {
		level = slog.LevelDebug
	}
	d.log.Log(context.Background(), level, what, "node", n.Name, "address", n.Address())
}

func (d *delegate) NotifyUpdate(n *memberlist.Node) { d.admit(n) }

func (d *delegate) admit(n *memberlist.Node) bool {
	m, ok := decodeMember(n)
	if !ok || m.Name == d.self.Name {
		return false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.members[m.Name] = m
	delete(d.lost, m.Gossip())
	delete(d.failed, m.Name)
	wait.Wake(d.changed)
	return true
}

func (d *delegate) NotifyLeave(n *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	m, ok := d.members[pagemesh.NodeName(n.Name)]
	if !ok || m.Name == d.self.Name {
		return
	}
	d.logChange("a node left or failed", n)
	delete(d.members, m.Name)
	d.depart(m.Node)
	d.remember(m.Gossip())
	wait.Wake(d.changed)
}

// NotifyConflict sees a known name at a new address. memberlist lets it in only
// once the old address counts as dead, and only if it is asked again.
func (d *delegate) NotifyConflict(known, other *memberlist.Node) {
	m, ok := decodeMember(other)
	if !ok {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, told := d.lost[m.Gossip()]; !told {
		d.log.Warn("one name is in use at two addresses", "node", known.Name, "known", known.Address(), "other", other.Address(),
			"cure", "none if the node has moved; else give each node its own --name")
	}
	d.remember(m.Gossip())
}
