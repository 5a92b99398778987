package inode

import (
	"context"
	"errors"
	"iter"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Pages returns the bookkeeping of a regular file's pages, and starts it if the file has not been opened before.
func (n *Inode) Pages() *cache.File {
	if file := n.pages.Load(); file != nil {
		return file
	}
	t := n.table()
	stripe := t.stripe(n.Ino)
	stripe.Lock()
	defer stripe.Unlock()
	if file := n.pages.Load(); file != nil {
		return file
	}
	id := pagemesh.Identity{File: n.File(), Handle: n.Handle()}
	var file *cache.File
	if n.resumed {
		file = t.Store.Resume(id, cached{n}, n.resumeVersion())
	} else {
		file = t.Store.Add(id, cached{n})
	}
	n.mu.Lock()
	n.pages.Store(file)
	gone := n.Stale() || n.ref == 0
	n.mu.Unlock()
	if gone {
		n.dropPages()
	}
	return file
}

// Writing reports whether a program on this node has the file open for writing.
func (n *Inode) Writing() bool {
	file := n.pages.Load()
	return file != nil && file.Writing()
}

func (n *Inode) dropPages() {
	if file := n.pages.Load(); file != nil {
		n.table().Store.Remove(file)
	}
}

// Evict takes note of pages that the kernel has dropped.
func (t *Table) Evict(number uint64, e pagemesh.Extent) {
	if n := t.Numbered(number); n != nil && n.pages.Load() != nil {
		n.Pages().Evict(e)
	}
}

// Of returns the inode of a file in any mount's store.
func Of(file *cache.File) *Inode { return file.Inode().(cached).Inode }

// cached is an inode as package cache sees it.
type cached struct{ *Inode }

func (c cached) Retrieve(ctx context.Context, offset int64, into []byte) (int, error) {
	return c.table().Kernel.Retrieve(ctx, c.ID, offset, into)
}

func (c cached) Resident(b pagemesh.Block) pagemesh.Pages { return c.table().Resident(c.Number, b) }
func (c cached) Priority() policy.Priority                { return c.resolve().priority }
func (c cached) Shareable() bool                          { return c.FileSystem.Unshared() == nil }

func (c cached) Keep(v *pagemesh.Version) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.setWord(wordSize, 0) // so that a kill cannot leave half of each version
	if v != nil {
		c.setWord(wordMtime, uint64(v.Mtime))
		c.setWord(wordCtime, uint64(v.Ctime))
		c.setWord(wordSize, uint64(v.Size)+1)
	}
}

// resumeVersion returns the version whose pages the last worker allowed the file to keep, or nil.
func (n *Inode) resumeVersion() *pagemesh.Version {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.word(wordSize) == 0 {
		return nil
	}
	v := &pagemesh.Version{Size: int64(n.word(wordSize) - 1), Mtime: int64(n.word(wordMtime)), Ctime: int64(n.word(wordCtime))}
	n.reported.backed = max(n.reported.backed, v.Size)
	return v
}

func (c cached) ServerVersion(ctx context.Context) (pagemesh.Version, error) {
	var a origin.Attr
	err := c.As(ctx, c.Reader(), func(t *origin.Thread) (err error) {
		a, err = c.Stat(t, origin.FromServer)
		return err
	})
	if errors.Is(err, ErrStale) || errors.Is(err, unix.ESTALE) || errors.Is(err, unix.EACCES) {
		c.Pages().Retire()
		return pagemesh.Version{}, cache.ErrMissing
	}
	return a.Version(), err
}

// Sums is what the next worker needs to offer some of a file's pages to peers.
type Sums struct {
	ID     ID           `cbor:"1,keyasint"`
	Reader *origin.Cred `cbor:"2,keyasint"`
	Sums   cache.Saved  `cbor:"3,keyasint"`
}

// SaveSums yields those of all files.
func (t *Table) SaveSums() iter.Seq[Sums] {
	return func(yield func(Sums) bool) {
		for id, n := range t.All() {
			if n.pages.Load() == nil {
				continue
			}
			for sums := range n.Pages().Save() {
				if !yield(Sums{id, n.Reader(), sums}) {
					return
				}
			}
		}
	}
}

// RestoreSums takes what the last worker has saved. followed says that the probes have seen all evictions since.
func (t *Table) RestoreSums(s Sums, followed bool) {
	if n := t.Get(s.ID); n != nil && n.resumed {
		if s.Reader != nil {
			n.finder.CompareAndSwap(origin.Root, s.Reader)
		}
		n.Pages().Restore(s.Sums, followed)
	}
}
