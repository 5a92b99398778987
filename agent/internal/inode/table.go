// Package inode is the table of the inodes that the kernel knows of one mount:
// which file at the origin each one is, its names, its lookup count, what the
// kernel has been told of it, and its policy. It also finds an inode's file at the origin.
//
// No lock covers the table. The indexes are concurrent maps, and each inode has its own lock.
//
// Lock order: a stripe of Table.entering, then the lock of an inode's Opens or of
// its cache.File, then Inode.mu. Nobody holds two inodes' locks, and under one nothing
// calls the origin, the cache, the kernel or Opens.
package inode

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// ID is the kernel's name for an inode. None is used twice.
type ID = fusedev.Node

// RootID is that of the mount point.
const RootID ID = 1

// ErrStale makes the kernel look the path up again and repeat the call, which it does once.
var ErrStale = errors.New("the kernel's picture of the path is out of date")

// Kernel is the mount's FUSE connection.
type Kernel interface {
	// Expire makes the kernel ask for an inode's attributes before it uses them again.
	Expire(ID)
	// Retrieve copies an inode's cached pages, up to the first that is missing.
	Retrieve(ctx context.Context, id ID, offset int64, into []byte) (int, error)
}

// Config is what a table is made of.
type Config struct {
	// At is the mount point.
	At     string
	Export pagemesh.Export
	// Root is the origin's directory, which the table takes over. The supervisor has found out
	// its device and inode number, so that a worker can resume while the server is down.
	Root                origin.FD
	RootDevice, RootIno uint64
	// Timeout is the constant of that name, or 0 over an origin that caches no attributes.
	Timeout time.Duration
	// MaxDirectories bounds the descriptors that are kept for directories.
	MaxDirectories int
	// Standard applies where Policies say nothing.
	Standard policy.Verdict
	Policies *atomic.Pointer[policy.Table]

	Ledger *ledger.Ledger
	Store  *cache.Store
	Kernel Kernel
	// Resident returns the pages of a block that the probes know to be cached.
	Resident func(number uint64, b pagemesh.Block) pagemesh.Pages
	// Changed tells the other nodes that a directory's listing is out of date.
	Changed func(pagemesh.Export, pagemesh.File)
	Log     *slog.Logger
}

// Table is one mount's inodes.
type Table struct {
	Config
	root   *Inode
	lastID atomic.Uint64

	byID     *xsync.Map[ID, *Inode]
	byNumber *xsync.Map[uint64, *Inode]
	// byName has directories and open files only.
	byName *xsync.Map[Name, *Inode]
	// twins has the inodes that could not have their own number. Its slices do not change.
	twins *xsync.Map[key, []*Inode]
	// entering keeps two lookups of one file from making two inodes. The inode number picks the stripe.
	entering [256]sync.Mutex

	descriptors descriptorCache
	// moves counts the changes to the paths of directories.
	moves atomic.Uint64
	// revokingUntil is the latest of the directories', as a cache.Stamp.
	revokingUntil atomic.Int64
}

// New returns the table, with the inodes that the ledger holds.
func New(c Config) (*Table, error) {
	t := &Table{
		Config: c, byID: xsync.NewMap[ID, *Inode](), byNumber: xsync.NewMap[uint64, *Inode](),
		byName: xsync.NewMap[Name, *Inode](), twins: xsync.NewMap[key, []*Inode](),
	}
	t.descriptors.slots = make([]atomic.Pointer[Inode], c.MaxDirectories)
	_, kind := c.Root.Mount()
	t.root = newInode(RootID, t.newFileSystem(c.Export.FileSystem(""), c.RootDevice, kind), c.RootIno, unix.S_IFDIR, origin.Root)
	t.root.Number = c.RootIno
	t.root.dir.fd, t.root.dir.entered = origin.NewDescriptor(c.Root), true
	t.lastID.Store(uint64(RootID))
	t.add(t.root)
	return t, t.resume()
}

// Top returns the inode of the mount point.
func (t *Table) Top() *Inode { return t.root }

// Get returns nil for an inode that the kernel has forgotten.
func (t *Table) Get(id ID) *Inode {
	n, _ := t.byID.Load(id)
	return n
}

// Numbered returns the inode that has a reported number, or nil.
func (t *Table) Numbered(number uint64) *Inode {
	n, _ := t.byNumber.Load(number)
	return n
}

// Named returns the directory or open file that was last seen under a name, or nil.
func (t *Table) Named(name Name) *Inode {
	n, _ := t.byName.Load(name)
	return n
}

// Len returns the number of inodes.
func (t *Table) Len() int { return t.byID.Size() }

// All yields every inode.
func (t *Table) All() iter.Seq2[ID, *Inode] { return t.byID.All() }

// add puts an inode in the indexes. The caller holds its lock, or serves no requests yet.
func (t *Table) add(n *Inode) {
	t.byID.Store(n.ID, n)
	if n.Stale() {
		return
	}
	t.byNumber.Store(n.Number, n)
	if n.Number != t.Number(n.FileSystem, n.Ino) {
		t.twins.Compute(n.key(), func(twins []*Inode, _ bool) ([]*Inode, xsync.ComputeOp) {
			return append(slices.Clip(twins), n), xsync.UpdateOp
		})
	}
	n.indexNames()
}

// unlist takes an inode out of the indexes that lead to it from the origin. The caller holds its lock.
func (t *Table) unlist(n *Inode) {
	remove(t.byNumber, n.Number, n)
	t.twins.Compute(n.key(), func(twins []*Inode, _ bool) ([]*Inode, xsync.ComputeOp) {
		twins = slices.DeleteFunc(slices.Clone(twins), func(twin *Inode) bool { return twin == n })
		if len(twins) == 0 {
			return nil, xsync.DeleteOp
		}
		return twins, xsync.UpdateOp
	})
	n.unindexNames()
}

// remove deletes a key, unless it leads to another inode by now.
func remove[K comparable](index *xsync.Map[K, *Inode], key K, n *Inode) {
	index.Compute(key, func(present *Inode, _ bool) (*Inode, xsync.ComputeOp) {
		if present != n {
			return nil, xsync.CancelOp
		}
		return nil, xsync.DeleteOp
	})
}

// Forget takes lookups off an inode's count. With the last one the inode leaves the table.
func (t *Table) Forget(id ID, lookups uint64) {
	n := t.Get(id)
	if n == nil || n == t.root {
		return
	}
	n.mu.Lock()
	left := n.word(wordLookups) - min(lookups, n.word(wordLookups))
	n.setWord(wordLookups, left)
	if left > 0 {
		n.mu.Unlock()
		return
	}
	t.unlist(n)
	t.byID.Delete(id)
	t.Ledger.Delete(n.ref)
	n.ref = 0
	n.mu.Unlock()
	n.closeDirectory()
	n.dropPages()
}

// Close frees what is left when the mount is gone, and no request is being served.
func (t *Table) Close() {
	for _, n := range t.All() {
		n.closeDirectory()
		// A peer's request may still be asking about the inode. This leaves it nothing to touch.
		n.mu.Lock()
		n.stale.Store(true)
		n.names.Store(nil)
		n.ref, n.opens = 0, nil
		n.mu.Unlock()
		n.dropPages()
	}
}
