// Package cache is the bookkeeping for the kernel's page cache: which version
// each file's pages belong to, whether they may be kept and offered, their
// sums, and the fetches in flight. It holds no file data of its own.
//
// Lock order: File.mu, then the listener's lock. The lock of a part of the store is never held with either.
package cache

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/agent/internal/shard"
)

// Inode is what the mount does for one file's bookkeeping.
type Inode interface {
	// Retrieve copies cached pages from the kernel, up to the first one that is missing.
	Retrieve(ctx context.Context, offset int64, into []byte) (int, error)
	// Resident returns the pages of a block that the probes know to be cached.
	Resident(pagemesh.Block) pagemesh.Pages
	// ServerVersion asks the server, past any attribute cache.
	ServerVersion(ctx context.Context) (pagemesh.Version, error)
	// Keep records, for the next worker, the version whose pages may be kept, or nil for none.
	Keep(*pagemesh.Version)
	// Priority is that of the file's path. It waits for nothing.
	Priority() policy.Priority
	// Shareable reports whether identity and version vouch for the file's bytes. If not, its pages are
	// not kept past the next open, offered, asked of peers or stored on disk. It waits for nothing.
	Shareable() bool
}

// Cause is why the coordinator should hear of a block.
type Cause uint8

const (
	// Evicted means that the kernel has dropped pages.
	Evicted Cause = iota
	// Withdrawn means that pages are no longer offered, or never arrived.
	Withdrawn
	// Resting means that the pages are here, and that nothing reads the file now.
	Resting
)

// Listener hears of blocks whose listing is out of date. It must not call back.
type Listener interface {
	Changed(pagemesh.File, pagemesh.Version, pagemesh.Block, Cause)
}

// Store holds the bookkeeping of all mounts.
type Store struct {
	settle   time.Duration
	limit    int64
	listener Listener
	tiers    []Tier
	blocks   atomic.Int64 // that have sums, in files of more than one

	// files leads from an inode number to a list, through File.next. Those in it that are also of
	// one file system are twins: they have one name in the directory, and different handles.
	files shard.Table[uint64, map[uint64]*File]
}

// NewStore returns a store that keeps the sums of at most limit blocks. A
// version is shared once it has been unchanged for settle.
func NewStore(settle time.Duration, limit int64, l Listener, tiers ...Tier) *Store {
	return &Store{settle: settle, limit: limit, listener: l, tiers: tiers}
}

// Add starts the bookkeeping of an inode that has no pages.
func (s *Store) Add(id pagemesh.Identity, inode Inode) *File {
	f := &File{store: s, id: id, inode: inode, epoch: 1}
	part := s.files.Lock(id.Inode)
	defer part.Unlock()
	if part.Value == nil {
		part.Value = map[uint64]*File{}
	}
	f.next = without(part.Value[id.Inode], func(other *File) bool { return other.id == id })
	part.Value[id.Inode] = f
	return f
}

// without takes the file that match picks, if there is one, out of a list.
func without(list *File, match func(*File) bool) *File {
	for at := &list; *at != nil; at = &(*at).next {
		if f := *at; match(f) {
			*at, f.next = f.next, nil
			break
		}
	}
	return list
}

// Resume starts the bookkeeping of an inode that an earlier worker served. Its
// pages are of the kept version, or of any if that is nil. They are offered
// only if their sums are inherited too.
func (s *Store) Resume(id pagemesh.Identity, inode Inode, kept *pagemesh.Version) *File {
	f := s.Add(id, inode)
	f.mu.Lock()
	defer f.mu.Unlock()
	if kept == nil {
		f.taints, f.tainted = 1, true
	} else {
		f.version, f.known, f.changed = *kept, true, Now()
	}
	return f
}

// Remove ends the offers of a file: the kernel has dropped the inode, or its
// number now belongs to another file.
func (s *Store) Remove(f *File) {
	part := s.files.Lock(f.id.Inode)
	if rest := without(part.Value[f.id.Inode], func(other *File) bool { return other == f }); rest != nil {
		part.Value[f.id.Inode] = rest
	} else {
		delete(part.Value, f.id.Inode)
	}
	part.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.retire(Evicted)
	f.known, f.removed = false, true
}

// Find returns a file's bookkeeping, or nil. An unknown handle finds none among twins.
func (s *Store) Find(id pagemesh.Identity) *File {
	twins := s.appendTwins(make([]*File, 0, 2), id.File)
	for _, f := range twins {
		if len(twins) == 1 && f.id.Handle.Matches(id.Handle) || f.id == id && id.Handle != 0 {
			return f
		}
	}
	return nil
}

// Twins returns the bookkeeping of all files that the directory knows by one name.
func (s *Store) Twins(name pagemesh.File) []*File { return s.appendTwins(nil, name) }

// appendTwins lets its caller keep the result on the stack.
func (s *Store) appendTwins(twins []*File, name pagemesh.File) []*File {
	part := s.files.Lock(name.Inode)
	defer part.Unlock()
	for f := part.Value[name.Inode]; f != nil; f = f.next {
		if f.id.File == name {
			twins = append(twins, f)
		}
	}
	return twins
}

// AddHeld adds to each extent the pages of its block that any twin holds of a version, or is fetching.
func (s *Store) AddHeld(name pagemesh.File, v pagemesh.Version, extents []pagemesh.Extent) {
	for _, f := range s.appendTwins(make([]*File, 0, 2), name) {
		for i, e := range extents {
			extents[i].Pages |= f.Holds(v, e.Block)
		}
	}
}

// Rivalled reports whether a file here has the same inode number, and for sure another handle.
// For an unknown handle, that takes two.
func (s *Store) Rivalled(id pagemesh.Identity) bool {
	for _, f := range s.appendTwins(make([]*File, 0, 2), id.File) {
		if !f.id.Handle.Matches(id.Handle) {
			return true
		}
		id.Handle = cmp.Or(id.Handle, f.id.Handle)
	}
	return false
}

func (s *Store) all() (all []*File) {
	for part := range s.files.All() {
		for _, f := range *part {
			for ; f != nil; f = f.next {
				all = append(all, f)
			}
		}
	}
	return all
}

// Announce reports every offered block of the stripes that moved says yes to.
func (s *Store) Announce(moved func(pagemesh.File, pagemesh.Stripe) bool) {
	for _, f := range s.all() {
		version, blocks := f.offered()
		verdicts := map[pagemesh.Stripe]bool{}
		for _, b := range blocks {
			yes, asked := verdicts[b.Stripe()]
			if !asked {
				yes = moved(f.id.File, b.Stripe())
				verdicts[b.Stripe()] = yes
			}
			if yes {
				s.listener.Changed(f.id.File, version, b, Resting)
			}
		}
	}
}

// Reconcile drops the sums of pages that the probes do not know to be cached.
// It repairs the loss of evictions.
func (s *Store) Reconcile() {
	for _, f := range s.all() {
		_, blocks := f.offered()
		for _, b := range blocks {
			f.Evict(pagemesh.Extent{Block: b, Pages: ^f.inode.Resident(b)})
		}
	}
}

// trim keeps the sums within the limit, which only scattered reads or a node without
// probes reach. Neither can know which pages are worth more, so any choice will do.
func (s *Store) trim() {
	if s.blocks.Load() <= s.limit {
		return
	}
	for _, f := range s.all() {
		version, blocks := f.offered()
		if version.Blocks() <= 1 {
			continue
		}
		for _, b := range blocks {
			if s.blocks.Load() <= s.limit-s.limit/8 {
				return
			}
			f.Evict(pagemesh.Extent{Block: b, Pages: ^pagemesh.Pages(0)})
		}
	}
}
