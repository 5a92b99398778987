package mesh

import (
	"context"
	"hash/maphash"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/pagemesh/pagemesh"
)

const (
	// fanOut is a node's children in a tree: 10,000 nodes are five levels deep.
	fanOut = 8
	// treeStripe is the stripe of a directory whose coordinator is the root of its tree.
	treeStripe = 0
)

// Trees arranges the coordinators in a tree for each directory, for package catalog. Other nodes are leaves.
type Trees struct{ mesh *Mesh }

// NewTrees returns the trees of a mesh.
func NewTrees(m *Mesh) *Trees { return &Trees{m} }

// Way returns this node's rank in a directory's tree, and its ancestors, the root last.
func (t *Trees) Way(dir pagemesh.File, skip []pagemesh.NodeName) (rank int, up []pagemesh.Node) {
	c := t.mesh.current.Load()
	if c == nil {
		return 0, nil
	}
	r := c.roster.Load()
	skip = append(c.silentMembers(r), skip...)
	root, found := r.ring.Owner(dir, treeStripe, skip...)
	if !found || root.Name == c.Self.Name {
		return 0, nil
	}
	first, _ := slices.BinarySearchFunc(r.coordinators, root, nameOrder)
	own, inner := slices.BinarySearchFunc(r.coordinators, c.Self.Node, nameOrder)
	rank = (own - first + len(r.coordinators)) % len(r.coordinators)
	parent := (rank - 1) / fanOut
	if !inner {
		rank, parent = math.MaxInt32, int(xxhash.Sum64String(string(c.Self.Name))%uint64(len(r.coordinators)))
	}
	for ; parent > 0; parent = (parent - 1) / fanOut {
		if node := r.coordinators[(first+parent)%len(r.coordinators)]; !slices.Contains(skip, node.Name) {
			up = append(up, node)
		}
	}
	return rank, append(up, root)
}

var shapeSeed = maphash.MakeSeed()

// Shape is a number that changes with the members, and with those that are silent.
func (t *Trees) Shape() uint64 {
	c := t.mesh.current.Load()
	if c == nil {
		return 0
	}
	shape := c.roster.Load().serial
	silent, _ := c.health.silentPeers()
	for _, node := range silent {
		shape += maphash.Comparable(shapeSeed, node)
	}
	return shape
}

// Alive reports whether a node is a member that answers.
func (t *Trees) Alive(node pagemesh.Node) bool {
	c := t.mesh.current.Load()
	return c != nil && c.roster.Load().has(node) && c.health.reason(node) != Silent
}

// Call takes a message to a node's catalog.
func (t *Trees) Call(ctx context.Context, to pagemesh.Node, message []byte) ([]byte, error) {
	return t.mesh.Call(ctx, to, Metadata, message)
}
