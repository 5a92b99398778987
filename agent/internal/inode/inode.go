package inode

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Inode is a file that the kernel knows. It holds no descriptor on a regular
// file that no program has open, so it is reached by its names.
//
// A walk of a tree makes millions of these, so each byte counts.
type Inode struct {
	ID         ID
	FileSystem *FileSystem
	// Ino is its inode number at the origin, and Number the one that we report.
	Ino, Number uint64
	// Type is the S_IFMT bits of its mode.
	Type uint16
	// resumed says that an earlier worker made the inode, so the kernel may have pages of it.
	resumed bool
	stale   atomic.Bool
	handle  atomic.Uint64
	// names changes only under mu.
	names  atomic.Pointer[nameList]
	finder atomic.Pointer[origin.Cred]
	policy atomic.Pointer[resolved]
	pages  atomic.Pointer[cache.File]
	dir    *directory // nil for any other type

	mu       sync.Mutex // guards the rest, and dir
	ref      ledger.Ref // 0 for the root, and once the kernel has forgotten the inode
	keepOpen bool
	// madeHere says that a program on this node has made the file.
	madeHere bool
	// moving says that a rename waits for the inode's entry to expire.
	moving       bool
	entryExpires cache.Stamp
	reported     reported
	opens        Opens
}

// Opens is what the table needs to know of the files that programs have open on an inode.
type Opens interface {
	// Descriptor returns that of one of them, which the caller must drop, or nil.
	Descriptor() *origin.Descriptor
	// Opener returns the user of that descriptor, or nil.
	Opener() *origin.Cred
	// OpenBy reports whether a user has the file open.
	OpenBy(uid uint32) bool
	// Expects reports whether an open without a descriptor has been granted for such a file.
	Expects(*origin.Attr) bool
	// HasReaders reports whether some open may be using the inode's pages.
	HasReaders() bool
	// Strict reports whether a program that takes the mount for a local disk has it open.
	Strict() bool
	// Uncached reports whether some open needs the kernel to keep no attributes.
	Uncached() bool
}

type notOpen struct{}

func (notOpen) Descriptor() *origin.Descriptor { return nil }
func (notOpen) Opener() *origin.Cred           { return nil }
func (notOpen) OpenBy(uint32) bool             { return false }
func (notOpen) Expects(*origin.Attr) bool      { return false }
func (notOpen) HasReaders() bool               { return false }
func (notOpen) Strict() bool                   { return false }
func (notOpen) Uncached() bool                 { return false }

func newInode(id ID, fs *FileSystem, ino uint64, kind uint16, finder *origin.Cred) *Inode {
	n := &Inode{ID: id, FileSystem: fs, Ino: ino, Type: kind}
	n.finder.Store(finder)
	if kind == unix.S_IFDIR {
		n.dir = &directory{}
		n.dir.search.Store(&search{})
	}
	return n
}

func (n *Inode) table() *Table { return n.FileSystem.table }

// IsDir reports whether the inode is a directory.
func (n *Inode) IsDir() bool { return n.dir != nil }

// File returns the name by which all nodes know the inode.
func (n *Inode) File() pagemesh.File {
	return pagemesh.File{FileSystem: n.FileSystem.name, Inode: n.Ino}
}

// Finder returns the last user whom the origin let see the inode.
func (n *Inode) Finder() *origin.Cred { return n.finder.Load() }

// Reader returns a user who may ask the server about the file. Root will not do: the server may squash it.
func (n *Inode) Reader() *origin.Cred {
	if opener := n.Opens().Opener(); opener != nil {
		return opener
	}
	return n.Finder()
}

// Stale reports whether the inode's file is gone, so that its number may be another's.
func (n *Inode) Stale() bool { return n.stale.Load() }

// MarkStale takes note that the inode's file is gone. Programs that have it open keep it.
func (n *Inode) MarkStale() {
	n.mu.Lock()
	n.table().unlist(n)
	n.stale.Store(true)
	n.setNames(nil)
	n.mu.Unlock()
	n.dropPages()
}

// MarkMadeHere takes note that a program on this node has made the file.
func (n *Inode) MarkMadeHere() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.madeHere = true
}

// MadeHere reports whether a program on this node may have made the file.
func (n *Inode) MadeHere() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.madeHere
}

// Opens returns the inode's open files. It is never nil.
func (n *Inode) Opens() Opens {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.opens == nil {
		return notOpen{}
	}
	return n.opens
}

// FirstOpen gives an inode its Opens, unless it has one. It returns the one that it has then.
func (n *Inode) FirstOpen(opens Opens) Opens {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.opens == nil {
		n.opens = opens
		n.indexNames()
	}
	return n.opens
}

// LastClose takes an inode's Opens away.
func (n *Inode) LastClose() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.opens, n.keepOpen = nil, false
	if !n.IsDir() {
		n.unindexNames()
	}
}

// KeepOpen says that an open file may lose the name or the rights that it would take to open it again.
func (n *Inode) KeepOpen() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.keepOpen && !n.IsDir() && n.opens != nil {
		n.keepOpen = true
		n.save()
	}
}

// Reopenable reports whether the file's descriptors could be closed, and opened again by name.
func (n *Inode) Reopenable() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !n.keepOpen && n.names.Load() != nil
}
