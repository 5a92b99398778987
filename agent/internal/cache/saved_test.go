package cache

import (
	"slices"
	"testing"

	"github.com/pagemesh/pagemesh"
)

func TestInheritedSums(t *testing.T) {
	for name, c := range map[string]struct {
		// before runs in the first worker, and between in the next before it has the sums.
		before, between func(*node)
		asks            int
		want            error
	}{
		"confirmed":           {before: func(n *node) { n.wantOffer(n.server, head, nil) }},
		"not yet confirmed":   {asks: 1},
		"changed unseen":      {between: (*node).write, asks: 1, want: ErrVersion},
		"opened for writing":  {between: func(n *node) { n.Reopen(true) }, want: ErrMissing},
		"evicted":             {between: func(n *node) { delete(n.pages, 0) }, want: ErrMissing},
		"uninitialised again": {between: func(n *node) { n.pages[0] = make([]byte, pagemesh.PageSize) }, want: ErrMissing},
		"a twin": {between: func(n *node) {
			n.File = n.store.Resume(pagemesh.Identity{File: n.id.File, Handle: 2}, n, n.kept)
		}, want: ErrMissing},
		"another version": {between: func(n *node) {
			n.File = n.store.Resume(n.id, n, &pagemesh.Version{Size: fileSize})
			n.Observe(n.server, stamp())
		}, want: ErrMissing},
	} {
		t.Run(name, func(t *testing.T) {
			withNode(t, func(t *testing.T, n *node) {
				version, view := n.server, n.open(false)
				n.read(view, head)
				n.read(view, tail)
				if c.before != nil {
					c.before(n)
				}
				saved := slices.Collect(n.Save())
				n.File = NewStore(settle, 100, n).Resume(n.id, n, n.kept)
				if c.between != nil {
					c.between(n)
				}
				n.asked, n.changes = 0, nil
				for _, l := range saved {
					n.Restore(l, true)
				}
				if c.want == nil {
					n.wantChanges(change{0, Resting}, change{2, Resting})
					n.wantOffer(version, tail, nil)
				}
				n.wantOffer(version, head, c.want)
				if n.asked != c.asks {
					t.Errorf("the server was asked %d times", n.asked)
				}
			})
		})
	}
}
