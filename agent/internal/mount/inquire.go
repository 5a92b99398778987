package mount

import (
	"path"
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Opened names the regular file with a given inode number, if the user has it
// open. That proves the user's right to learn of it.
func (fs *FS) Opened(number uint64, uid uint32) (pagemesh.Identity, pagemesh.Version, bool) {
	fs.mu.Lock()
	var file *cache.File
	n := fs.numbered[number]
	if n != nil && slices.ContainsFunc(slices.Concat(n.opens, fs.loans[n]), func(h *handle) bool { return h.who.UID == uid }) {
		file = n.file
	}
	fs.mu.Unlock()
	if file == nil {
		return pagemesh.Identity{}, pagemesh.Version{}, false
	}
	return file.ID(), file.Version(), true
}

// PathOf returns the last known path of a file in any mount's store.
func PathOf(file *cache.File) (string, bool) {
	p, ok := file.Inode().(cachedNode)
	if !ok {
		return "", false
	}
	return p.path()
}

// ReaderOf returns a user whom the origin has let see a file in any mount's store.
func ReaderOf(file *cache.File) *origin.Cred {
	p, ok := file.Inode().(cachedNode)
	if !ok {
		return origin.Root
	}
	p.fs.mu.Lock()
	defer p.fs.mu.Unlock()
	if len(p.opens) > 0 {
		return p.opens[0].who
	}
	return p.finder
}

// HoldRoot returns the origin's root directory, which the caller must drop, or nil once the mount is gone.
func (fs *FS) HoldRoot() *origin.Descriptor { return fs.witness(fs.root) }

// path returns where a node was last seen.
func (n *node) path() (string, bool) {
	fs := n.fs
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(n.places) == 0 {
		return fs.At, n == fs.root
	}
	below, known := fs.pathOf(n.places[0])
	return path.Join(fs.At, below), known
}
