package worker

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/mesh"
	"github.com/pagemesh/pagemesh/internal/wait"
	"github.com/pagemesh/pagemesh/membership"
)

// maxKnown bounds the members that the next worker is told of. Any one that lives will do.
const maxKnown = 32

func (w *worker) connect() error {
	w.joining.Lock()
	defer w.joining.Unlock()
	if w.member.Err() != nil {
		return nil
	}
	listen, s := w.config.Plan.Listen, w.settings
	self := pagemesh.Node{Name: s.Name, Addr: netip.AddrPortFrom(s.Advertise, listen.Port()+1), Life: rand.Uint64()}
	err := w.mesh.Connect(mesh.Config{
		Self: membership.Member{Node: self, Coordinator: s.Coordinator, Zone: s.Zone, Groupable: true},
		Bind: listen.Addr(), Bulk: s.Bulk, Interface: s.Interface,
		Keys: s.Keys, Seeds: s.Seeds, Known: w.config.Known,
		Holder: w.holder, Announce: w.announce, Remember: w.remember, Command: w.answerNode,
	})
	if err != nil {
		return fmt.Errorf("%w; free the port, or choose another with --listen", err)
	}
	return nil
}

func (w *worker) keepConnecting() {
	for !wait.For(w.member.Done(), time.Second) {
		if w.connect() == nil {
			return
		}
	}
}

func (w *worker) disconnect() {
	w.leave()
	w.joining.Lock()
	defer w.joining.Unlock()
	if err := w.mesh.Disconnect(); err != nil {
		w.log.Warn("leaving the cluster", "error", err)
	}
}

// remember lets the next worker find the cluster even if this node was the only seed.
func (w *worker) remember(members []membership.Member) {
	w.catalog.MembersChanged()
	w.fetcher.ForgetHints()
	var known []netip.AddrPort
	for _, i := range rand.Perm(len(members)) {
		if members[i].Name != w.settings.Name && len(known) < maxKnown {
			known = append(known, members[i].Gossip())
		}
	}
	if len(members) == 1 && len(w.mesh.Lost()) == 0 {
		known = append(known, members[0].Gossip()) // all others have left, so the next worker should miss none
	}
	if len(known) > 0 {
		w.supervisor.Tell(link.Message{Known: known})
	}
}
