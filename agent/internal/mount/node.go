package mount

import (
	"maps"
	"path"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	rootNode fusedev.Node = 1
	// maxPlaces is how many names of one file are remembered.
	maxPlaces = 8
	// maxDepth ends a walk up parents that renames on other clients have made circular.
	maxDepth = 4096
)

// place is a name in a directory.
type place struct {
	parent fusedev.Node
	name   string
}

// node is an inode that the kernel knows. It holds no descriptor on a regular
// file that no program has open, so it is reached by its places.
type node struct {
	fs     *FS
	id     fusedev.Node
	system *system
	inode  uint64        // at the origin
	number uint64        // as we report it
	digest atomic.Uint64 // see handle
	kind   uint16
	// resumed says that an earlier worker made the node, so the kernel may have pages of it.
	resumed  bool
	fileOnce sync.Once
	// resizing counts the calls in progress that may change its size.
	resizing atomic.Int32
	// dirty says that the origin may have writes that it has not sent.
	dirty atomic.Bool

	// The rest is guarded by FS.mu.

	// detached says that the file is gone, and that its number may be another's.
	detached bool
	// moving says that a rename waits for the node's entry to lose its lease.
	moving bool
	// made says that a program on this node has made the file.
	made bool
	// keepOpen says that the file may have lost the name or the rights that it would take to open it again.
	keepOpen bool
	// strictOpens counts the opens that take the mount for a local disk.
	strictOpens int32
	// releasing counts the opens that have left the tables, and whose files are being closed.
	releasing int32
	ref       ledger.Ref // 0 once the kernel has forgotten the node
	lookups   uint64
	// places are hints, the latest first. Whatever is found there is checked.
	places []place
	// finder is the last user whom the origin let see the node.
	finder   *origin.Cred
	told     told
	leaseEnd cache.Stamp // of its entry

	dir     *directory  // of a directory
	file    *cache.File // of a regular file, from its first open
	opens   []*handle
	lockers map[lockOwner]*locker
	writes  *writes // from its first open for writing
}

func (n *node) isDir() bool { return n.kind == unix.S_IFDIR }

func (fs *FS) find(id fusedev.Node) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodes[id]
}

// add puts a node in the tables. The caller holds mu.
func (fs *FS) add(n *node) {
	fs.nodes[n.id] = n
	fs.peakNodes = max(fs.peakNodes, len(fs.nodes))
	fs.lastNode = max(fs.lastNode, n.id)
	if n.isDir() {
		n.dir = &directory{}
	}
	if n.detached {
		return
	}
	if fs.numbered[n.number] = n; n.number != fs.number(n.system.device, n.inode) {
		fs.twins[n.key()] = append(fs.twins[n.key()], n)
	}
	fs.index(n)
}

// index lets a directory, or a file that is open, be found by its names. The caller holds mu.
func (fs *FS) index(n *node) {
	if n.isDir() || len(n.opens)+len(fs.loans[n])+int(n.releasing) > 0 {
		for _, at := range n.places {
			fs.nodeAt[at] = n
		}
	}
}

// unindex needs mu held.
func (fs *FS) unindex(n *node) {
	for _, at := range n.places {
		if fs.nodeAt[at] == n {
			delete(fs.nodeAt, at)
		}
	}
}

// named returns the directory or open file that was last seen under a name, or nil.
func (fs *FS) named(at place) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodeAt[at]
}

// unlist takes a node out of the tables that lead to it from the origin. The caller holds mu.
func (fs *FS) unlist(n *node) {
	if fs.numbered[n.number] == n {
		delete(fs.numbered, n.number)
	}
	if twins := slices.DeleteFunc(fs.twins[n.key()], func(other *node) bool { return other == n }); len(twins) > 0 {
		fs.twins[n.key()] = twins
	} else {
		delete(fs.twins, n.key())
	}
	fs.unindex(n)
}

// detach takes note that a node's file is gone. Programs that have it open keep it.
func (fs *FS) detach(n *node) {
	fs.mu.Lock()
	fs.unlist(n)
	n.detached, n.places = true, nil
	fs.save(n)
	file := n.file
	fs.mu.Unlock()
	if file != nil {
		fs.Store.Remove(file)
	}
}

// settle makes at the node's first place, in place of from. The caller holds mu.
func (fs *FS) settle(n *node, at, from place) {
	if n.detached || n.ref == 0 || len(n.places) > 0 && n.places[0] == at {
		return
	}
	// A new slice, because readers use the old one without the lock.
	places := []place{at}
	if !n.isDir() {
		for _, p := range n.places {
			if p != at && p != from && len(places) < maxPlaces {
				places = append(places, p)
			}
		}
	}
	fs.unindex(n)
	n.places = places
	fs.index(n)
	fs.save(n)
}

// Forget is part of fuse.RawFileSystem.
func (fs *FS) Forget(id, lookups uint64) {
	fs.mu.Lock()
	n := fs.nodes[fusedev.Node(id)]
	if n == nil || n == fs.root {
		fs.mu.Unlock()
		return
	}
	if fs.count(n, n.lookups-min(lookups, n.lookups)); n.lookups > 0 {
		fs.mu.Unlock()
		return
	}
	fd := fs.closeDirectory(n)
	fs.unlist(n)
	delete(fs.nodes, n.id)
	fs.Ledger.Delete(n.ref)
	n.ref = 0
	file := n.file
	fs.shrink()
	fs.mu.Unlock()

	if fd != nil {
		fd.Drop()
	}
	if file != nil {
		fs.Store.Remove(file)
	}
}

// shrink replaces the tables once they are mostly empty: a map never gives memory back.
func (fs *FS) shrink() {
	if fs.peakNodes > 4096 && len(fs.nodes) < fs.peakNodes/4 {
		fs.nodes, fs.numbered, fs.nodeAt = refill(fs.nodes), refill(fs.numbered), refill(fs.nodeAt)
		fs.peakNodes = len(fs.nodes)
	}
}

func refill[K comparable](old map[K]*node) map[K]*node { return maps.Collect(maps.All(old)) }

// parentOf returns the directory in which a node was last seen, or nil. The caller holds mu.
func (fs *FS) parentOf(n *node) *node {
	if len(n.places) == 0 {
		return nil
	}
	return fs.nodes[n.places[0].parent]
}

// pathOf returns the path of a place below the mount point, as far as it is known. The caller holds mu.
func (fs *FS) pathOf(at place) (string, bool) {
	names := []string{at.name}
	for at.parent != rootNode {
		parent := fs.nodes[at.parent]
		if parent == nil || len(parent.places) == 0 || len(names) > maxDepth {
			return "", false
		}
		at = parent.places[0]
		names = append(names, at.name)
	}
	slices.Reverse(names)
	return path.Join(names...), true
}
