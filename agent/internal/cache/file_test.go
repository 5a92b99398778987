package cache

import (
	"testing"
	"time"
)

func TestNewVersionRetiresThePages(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		old := n.server
		n.read(n.open(false), head)
		if !n.open(false).Keep || n.kept == nil || *n.kept != old {
			t.Error("the pages of an unchanged file are not kept")
		}
		n.write()
		n.wantOffer(n.server, head, ErrVersion)
		n.Observe(n.server, stamp())
		n.wantChanges(change{0, Withdrawn})
		n.wantOffer(old, head, ErrVersion)
		n.wantOffer(n.server, head, ErrMissing)

		first, second := n.open(false), n.open(false)
		if first.Keep || second.Keep || n.kept != nil {
			t.Error("pages are kept before any open is known to have dropped them")
		}
		n.Used(first)
		if !n.open(false).Keep {
			t.Error("pages are dropped again")
		}
	})
}

func TestUnsettledVersionIsNotShared(t *testing.T) {
	for _, serverAhead := range []time.Duration{0, time.Hour} {
		withNode(t, func(t *testing.T, n *node) {
			n.write()
			n.server.Ctime += int64(serverAhead)
			n.read(n.open(false), head)
			n.wantOffer(n.server, head, ErrMissing)
			if n.Unchanged(n.server) {
				t.Error("a fresh version counts as unchanged")
			}
			pass(settle + 1)
			view := n.open(false)
			if view.Keep {
				t.Error("pages that were read too early are kept")
			}
			n.read(view, head)
			n.wantOffer(n.server, head, nil)
		})
	}
}

func TestWriterStopsOffers(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		n.read(n.open(false), head)
		n.open(true)
		n.wantChanges(change{0, Withdrawn})
		n.read(n.open(false), head)
		n.wantOffer(n.server, head, ErrMissing)
		n.CloseWriter()
		view := n.open(false)
		if view.Keep || n.Writing() {
			t.Error("the writer's pages are kept")
		}
		n.read(view, head)
		n.wantOffer(n.server, head, nil)
	})
}

func TestLateAnswerIsNotTrusted(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		old, asked := n.server, stamp()
		n.write()
		n.open(false)
		pass(2 * settle)
		view := n.Open(old, asked, false)
		if m := n.begin(&view, head); len(m.Flights) > 0 || n.Clean() {
			t.Error("peers may supply pages of the older version")
		}
		n.read(n.open(false), head)
		n.wantOffer(n.server, head, nil)
	})
}

func TestOldOpenIsDoubtedUntilRenewed(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		view := n.open(false)
		n.write()
		n.Observe(n.server, stamp())
		pass(2 * settle)
		m := n.begin(view, head)
		if !m.Doubted || len(m.Flights) > 0 {
			t.Fatal("an open from before the change may read from peers")
		}
		m.Renew(t.Context(), view)
		n.read(view, head)
		n.wantOffer(n.server, head, nil)
	})
}
