package mount

import (
	"iter"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Legacy is what the next worker needs to offer some of a file's pages to peers.
type Legacy struct {
	Node fusedev.Node `cbor:"1,keyasint"`
	// Reader is who can ask the server for the version: it may squash root.
	Reader *origin.Cred `cbor:"2,keyasint"`
	Sums   cache.Legacy `cbor:"3,keyasint"`
}

// Bequeath yields those of all files.
func (fs *FS) Bequeath() iter.Seq[Legacy] {
	return func(yield func(Legacy) bool) {
		files := map[fusedev.Node]*cache.File{}
		fs.mu.Lock()
		for id, n := range fs.nodes {
			if n.file != nil {
				files[id] = n.file
			}
		}
		fs.mu.Unlock()
		for id, file := range files {
			for sums := range file.Bequeath() {
				if !yield(Legacy{id, ReaderOf(file), sums}) {
					return
				}
			}
		}
	}
}

// Inherit is cache.File.Inherit.
func (fs *FS) Inherit(l Legacy, followed bool) {
	fs.mu.Lock()
	n := fs.nodes[l.Node]
	if n != nil && n.resumed && n.finder == origin.Root && l.Reader != nil {
		n.finder = l.Reader
	}
	fs.mu.Unlock()
	if n != nil && n.resumed {
		fs.fileOf(n).Inherit(l.Sums, followed)
	}
}
