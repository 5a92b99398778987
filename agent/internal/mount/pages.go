package mount

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

func (n *node) fileID() pagemesh.File {
	return pagemesh.File{FileSystem: n.system.name, Inode: n.inode}
}

func (n *node) identity() pagemesh.Identity {
	return pagemesh.Identity{File: n.fileID(), Handle: n.handle()}
}

// fileOf returns the bookkeeping of a regular file's pages, which starts with its first open.
func (fs *FS) fileOf(n *node) *cache.File {
	n.fileOnce.Do(func() {
		fs.mu.Lock()
		kept := fs.keptVersion(n)
		fs.mu.Unlock()
		id := n.identity()
		var file *cache.File
		if n.resumed {
			file = fs.Store.Resume(id, cachedNode{n}, kept)
		} else {
			file = fs.Store.Add(id, cachedNode{n})
		}
		fs.mu.Lock()
		if n.file = file; kept != nil {
			n.told.backed = max(n.told.backed, kept.Size)
		}
		gone := n.detached || n.ref == 0
		fs.mu.Unlock()
		if gone {
			fs.Store.Remove(file)
		}
	})
	return n.file
}

// cachedNode is a node as package cache sees it.
type cachedNode struct{ *node }

func (p cachedNode) Retrieve(ctx context.Context, offset int64, into []byte) (int, error) {
	return p.fs.Conn.Retrieve(ctx, p.id, offset, into)
}

func (p cachedNode) Resident(b pagemesh.Block) pagemesh.Pages { return p.fs.Resident(p.number, b) }

func (p cachedNode) Keep(v *pagemesh.Version) {
	fs := p.fs
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.setWord(p.node, wordSize, 0) // so that a kill cannot leave half of each version
	if v != nil {
		fs.setWord(p.node, wordMtime, uint64(v.Mtime))
		fs.setWord(p.node, wordCtime, uint64(v.Ctime))
		fs.setWord(p.node, wordSize, uint64(v.Size)+1)
	}
}

// ServerVersion asks as a user who has read the file: the server may squash root.
func (p cachedNode) ServerVersion(ctx context.Context) (pagemesh.Version, error) {
	fs := p.fs
	fs.mu.Lock()
	who, file := p.finder, p.file
	if len(p.opens) > 0 {
		who = p.opens[0].who
	}
	fs.mu.Unlock()
	var a origin.Attr
	err := p.onOrigin(ctx, forNames, who, func(o *op) (err error) {
		a, err = o.stat(p.node, origin.FromServer)
		return err
	})
	if file != nil && (errors.Is(err, errRetry) || errors.Is(err, unix.ESTALE) || errors.Is(err, unix.EACCES)) {
		file.Retire()
		return pagemesh.Version{}, cache.ErrMissing
	}
	return a.Version(), err
}

func (p cachedNode) Priority() policy.Priority {
	table := p.fs.Policies.Load()
	if table.Uniform() {
		return policy.Normal
	}
	name, _ := p.path()
	return table.Decide(name, p.fs.Standard).Priority
}

func (p cachedNode) Shareable() bool { return p.system.shared() }
