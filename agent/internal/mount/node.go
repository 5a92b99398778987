package mount

import (
	"maps"
	"path"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/conduit"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	rootNode conduit.Node = 1
	// maxPlaces is how many names of one file are remembered.
	maxPlaces = 8
	// maxDepth ends a walk up parents that renames on other clients have made circular.
	maxDepth = 4096
)

// place is a name in a directory.
type place struct {
	parent conduit.Node
	name   string
}

// system is one file system within the origin.
type system struct {
	name   pagemesh.FileSystem
	device uint64
}

// node is an inode that the kernel knows. It holds no descriptor on a regular
// file that no program has open, so it is reached by its places.
type node struct {
	fs     *FS
	id     conduit.Node
	system *system
	inode  uint64 // at the origin
	number uint64 // as we report it
	kind   uint16
	// resumed says that an earlier worker made the node, so the kernel may have pages of it.
	resumed  bool
	fileOnce sync.Once
	// dirty says that the origin may have writes that it has not sent.
	dirty atomic.Bool

	// The rest is guarded by FS.mu.

	// detached says that the file is gone, and that its number may be another's.
	detached bool
	// moving says that a rename waits for the node's entry to lose its lease.
	moving  bool
	ref     ledger.Ref // 0 once the kernel has forgotten the node
	lookups uint64
	// places are hints, the latest first. Whatever is found there is checked.
	places []place
	// finder is the last user whom the origin let see the node.
	finder   *origin.Cred
	told     told
	leaseEnd cache.Stamp // of its entry

	dir       *directory  // of a directory
	file      *cache.File // of a regular file, from its first open
	opens     []*handle
	lockers   map[lockOwner]*locker
	lockFreed chan struct{}
}

func (n *node) isDir() bool { return n.kind == unix.S_IFDIR }

// is reports whether attributes could be the node's. The origin may have given its number to a new file.
func (n *node) is(a *origin.Attr) bool {
	return a.Ino == n.inode && a.Device() == n.system.device && a.Type() == n.kind
}

func (fs *FS) find(id conduit.Node) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodes[id]
}

// number returns the inode number to report. The origin's own file system keeps
// its numbers; those of file systems below it would collide with them.
func (fs *FS) number(device, inode uint64) uint64 {
	if device == fs.root.system.device {
		return inode
	}
	const odd = 0x9e3779b97f4a7c15
	return (device*odd ^ inode) | 1<<63
}

// search returns the node that has the origin's inode, if any, and the number
// that it has or would get. The caller holds mu.
func (fs *FS) search(a *origin.Attr) (*node, uint64) {
	for number := fs.number(a.Device(), a.Ino); ; number++ {
		n := fs.numbered[number]
		if n == nil || n.inode == a.Ino && n.system.device == a.Device() {
			return n, number
		}
	}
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
	fs.numbered[n.number] = n
	if n.isDir() && len(n.places) > 0 {
		fs.dirAt[n.places[0]] = n
	}
}

// unlist takes a node out of the tables that lead to it from the origin. The caller holds mu.
func (fs *FS) unlist(n *node) {
	if fs.numbered[n.number] == n {
		delete(fs.numbered, n.number)
	}
	if len(n.places) > 0 && fs.dirAt[n.places[0]] == n {
		delete(fs.dirAt, n.places[0])
	}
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
	if n.isDir() {
		fs.unlist(n)
		fs.numbered[n.number], fs.dirAt[at] = n, n
	} else {
		for _, p := range n.places {
			if p != at && p != from && len(places) < maxPlaces {
				places = append(places, p)
			}
		}
	}
	n.places = places
	fs.save(n)
}

// Forget is part of fuse.RawFileSystem.
func (fs *FS) Forget(id, lookups uint64) {
	fs.mu.Lock()
	n := fs.nodes[conduit.Node(id)]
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
		fs.nodes, fs.numbered, fs.dirAt = refill(fs.nodes), refill(fs.numbered), refill(fs.dirAt)
		fs.peakNodes = len(fs.nodes)
	}
}

func refill[K comparable](old map[K]*node) map[K]*node { return maps.Collect(maps.All(old)) }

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
