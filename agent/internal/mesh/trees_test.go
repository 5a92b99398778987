package mesh

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/membership"
	"github.com/pagemesh/pagemesh/transport"
)

// treesOf returns the trees as a member sees them, without a socket.
func treesOf(self membership.Member, r *roster) (*Trees, *connection) {
	m, c := &Mesh{}, &connection{Config: Config{Self: self}, health: newHealth(slog.New(slog.DiscardHandler), func(pagemesh.Node, error, bool) {})}
	c.roster.Store(r)
	m.current.Store(c)
	return NewTrees(m), c
}

func TestNodesAgreeOnShallowTrees(t *testing.T) {
	type way struct {
		rank int
		up   []pagemesh.Node
	}
	random := rand.New(rand.NewPCG(1, 2))
	for _, c := range []struct{ coordinators, leaves, skipped, depth int }{
		{1, 0, 0, 0}, {1, 3, 0, 1}, {2, 0, 0, 1}, {9, 0, 0, 1}, {10, 0, 0, 2}, {73, 0, 0, 2}, {73, 20, 0, 3}, {100, 20, 30, 4},
	} {
		var all []membership.Member
		for i := range c.coordinators + c.leaves {
			all = append(all, zoned(i, "", i < c.coordinators))
		}
		var skip []pagemesh.NodeName
		for _, m := range all[:c.skipped] {
			skip = append(skip, m.Name)
		}
		views := map[pagemesh.Node]*Trees{}
		for _, m := range all[c.skipped:] {
			own := slices.Clone(all)
			random.Shuffle(len(own), func(a, b int) { own[a], own[b] = own[b], own[a] })
			views[m.Node], _ = treesOf(m, newRoster(own))
		}
		allRoots := map[pagemesh.Node]bool{}
		for inode := range uint64(20) {
			ways, children, roots := map[pagemesh.Node]way{}, map[pagemesh.Node]int{}, 0
			for node, view := range views {
				rank, up := view.Way(pagemesh.File{Inode: inode}, skip)
				ways[node] = way{rank, up}
			}
			for node, w := range ways {
				if len(w.up) == 0 {
					roots, allRoots[node] = roots+1, true
					continue
				}
				// Ranks that fall on every step leave no room for a cycle.
				parent, usable := ways[w.up[0]]
				if !usable || parent.rank >= w.rank || !slices.Equal(parent.up, w.up[1:]) || len(w.up) > c.depth {
					t.Fatalf("%+v: %s has the way %v, and its parent %v", c, node.Name, w, parent)
				}
				children[w.up[0]]++
			}
			for node, n := range children {
				if n > fanOut && c.leaves+c.skipped == 0 {
					t.Fatalf("%+v: %s has %d children", c, node.Name, n)
				}
			}
			if roots != 1 {
				t.Fatalf("%+v: a tree has %d roots", c, roots)
			}
		}
		if len(allRoots) < min(c.coordinators, 5) {
			t.Errorf("%+v: 20 trees have %d roots", c, len(allRoots))
		}
	}
}

func TestTenThousandNodesAreFiveLevelsDeep(t *testing.T) {
	var all []membership.Member
	for i := range 10_000 {
		all = append(all, zoned(i, "", true))
	}
	trees, _ := treesOf(all[0], newRoster(all))
	for inode := range uint64(100) {
		if rank, up := trees.Way(pagemesh.File{Inode: inode}, nil); len(up) > 5 {
			t.Fatalf("rank %d has %d ancestors", rank, len(up))
		}
	}
}

func TestTreesFollowTheMembers(t *testing.T) {
	all := []membership.Member{zoned(0, "", false), zoned(1, "", true), zoned(2, "", true)}
	trees, c := treesOf(all[0], newRoster(all))
	root := func() pagemesh.Node {
		_, up := trees.Way(pagemesh.File{}, nil)
		return up[len(up)-1]
	}
	first, shape := root(), trees.Shape()
	if !trees.Alive(first) || trees.Shape() != shape {
		t.Error("the root is not alive, or the shape changes by itself")
	}
	tried(c.health, first, asCoordinator, transport.ErrSilent)
	if root() == first || trees.Alive(first) || trees.Shape() == shape {
		t.Error("a silent node keeps its place")
	}
	c.health.answered(first)
	if root() != first {
		t.Error("a node that answers again is not the root again")
	}
	all[1].Life, all[2].Life = 1, 1
	c.roster.Store(newRoster(all))
	if trees.Alive(first) || trees.Shape() == shape {
		t.Error("a restart goes unnoticed, though it has lost the subscriptions")
	}
	c.roster.Store(newRoster(all[:1]))
	for _, alone := range []*Trees{trees, NewTrees(&Mesh{})} {
		if _, up := alone.Way(pagemesh.File{}, nil); len(up) > 0 || alone.Alive(first) {
			t.Errorf("without coordinators, the way is %v", up)
		}
	}
}

func TestCallsReachTheirService(t *testing.T) {
	m := New(1, nil, nil)
	m.Offer(Metadata, func(_ context.Context, from pagemesh.Node, message []byte) ([]byte, error) {
		return append(message, from.Name...), nil
	})
	h, from := handler{mesh: m}, pagemesh.Node{Name: "n1"}
	if got, err := h.Call(t.Context(), from, Metadata, []byte("from ")); string(got) != "from n1" || err != nil {
		t.Errorf("the service says %q (%v)", got, err)
	}
	if _, err := h.Call(t.Context(), from, Chunks, nil); !errors.Is(err, transport.Unsupported) {
		t.Errorf("a service that is not offered gives %v", err)
	}
	if _, err := NewTrees(m).Call(t.Context(), from, nil); !errors.Is(err, errDisconnected) {
		t.Errorf("a call outside a cluster gives %v", err)
	}
}
