package cache

import (
	"testing"

	"github.com/pagemesh/pagemesh"
)

func TestSmallFilesDoNotCountAgainstTheLimit(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		n.server.Size = 4 * pagemesh.PageSize
		for inode := range uint64(3 * n.store.limit) {
			n.File = n.store.Add(pagemesh.Identity{File: pagemesh.File{Inode: 100 + inode}}, n)
			n.read(n.open(false), head)
		}
		n.wantChanges()
		for _, f := range n.store.all() {
			n.store.Remove(f)
		}
		if left := n.store.blocks.Load(); left != 0 {
			t.Errorf("%d blocks are counted", left)
		}
	})
}
