package cache

import (
	"testing"

	"github.com/pagemesh/pagemesh"
)

func TestEviction(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		n.read(n.open(false), head)
		n.Evict(pagemesh.Extent{Pages: 0b0010})
		n.Evict(pagemesh.Extent{Pages: 0b0010})
		n.wantChanges(change{0, Evicted})
		n.wantOffer(n.server, head, ErrMissing)
		n.wantOffer(n.server, pagemesh.Extent{Pages: 0b1100}, nil)

		delete(n.pages, 0) // the probes have lost this one
		n.store.Reconcile()
		if n.Holds(n.server, 0) != 0b1100 {
			t.Errorf("the node holds %#b", n.Holds(n.server, 0))
		}
		n.store.Remove(n.File)
		if n.store.Find(n.id) != nil || n.store.blocks.Load() != 0 {
			t.Error("a removed file is still on the books")
		}
		n.wantChanges(change{0, Evicted}, change{0, Evicted})
	})
}

func TestSumsAreBounded(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		n.store.limit = 2
		view := n.open(false)
		for i := range pagemesh.Block(30) {
			n.read(view, pagemesh.Extent{Block: i % 3, Pages: 1})
			if len(n.large.blocks) > 2 || len(n.large.fetched) > 2 {
				t.Fatalf("%d blocks have sums, and %d count as fetched", len(n.large.blocks), len(n.large.fetched))
			}
		}
	})
}

func TestAnnouncements(t *testing.T) {
	withNode(t, func(_ *testing.T, n *node) {
		view := n.open(false)
		n.read(view, head)
		n.read(view, tail)
		n.Rest()
		n.Rest()
		n.wantChanges(change{0, Resting}, change{2, Resting})
		for _, moved := range []bool{false, true} {
			n.store.Announce(func(pagemesh.File, pagemesh.Stripe) bool { return moved })
		}
		n.wantChanges(change{0, Resting}, change{2, Resting})
	})
}

func TestResumedPagesAreKeptButNotOffered(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		n.read(n.open(false), head)
		for _, kept := range []*pagemesh.Version{n.kept, {Size: 1}, nil} {
			n.File = NewStore(settle, 100, n).Resume(n.id, n, kept)
			if keep := n.open(false).Keep; keep != (kept != nil && *kept == n.server) {
				t.Errorf("resumed with %v, an open keeps the pages: %v", kept, keep)
			}
			n.wantOffer(n.server, head, ErrMissing)
		}
	})
}
