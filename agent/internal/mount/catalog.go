package mount

import (
	"context"
	"path"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// SharedTimeout is how long the kernel may use an answer from the catalog. News
// of a change does not reach the kernel, so it must be well below a second.
const SharedTimeout = 400 * time.Millisecond

// dirCatalog is one request's use of the catalog, about one directory.
type dirCatalog struct {
	*request
	who  *origin.Cred
	dir  *inode.Inode
	path string
	mode inode.Mode
}

// catalogOf returns nil unless the mode shares what is said of a directory.
func (r *request) catalogOf(dir *inode.Inode, mode inode.Mode) *dirCatalog {
	// Between the two tries of an open, only the origin knows what the thread must be told.
	if !mode.SharesMetadata() || dir.FileSystem.Unshared() != nil || r.retries.Pending(r.caller()) {
		return nil
	}
	below, known := r.Inodes.PathOf(dir.Name())
	if !known {
		return nil
	}
	return &dirCatalog{r, r.who, dir, below, mode}
}

// catalogAbove is catalogOf the directory in which the request's inode has a name. It returns that name.
func (r *request) catalogAbove() (*dirCatalog, string) {
	n, mode, name := r.inode, r.inode.Mode(), r.inode.Name()
	if !mode.SharesMetadata() {
		return nil, ""
	}
	dir := r.Inodes.Get(name.Parent)
	if dir == nil || dir.FileSystem != n.FileSystem || n.Writing() {
		return nil, ""
	}
	return r.catalogOf(dir, mode), name.Base
}

// ask returns nil if the call must go to the origin.
func (c *dirCatalog) ask(s catalog.Subject, content bool) *catalog.Known {
	if c.who.Actual != nil && c.askAs(c.who.Actual, s, false) == nil { // see checkStacked
		return nil
	}
	return c.askAs(c.who, s, content)
}

func (c *dirCatalog) askAs(who *origin.Cred, s catalog.Subject, content bool) *catalog.Known {
	dir, examiner := c.dir, c.Examiner.In(c.dir.FileSystem.Kind)
	q := &catalog.Query{Export: c.Inodes.Export, Dir: dir.File(), Path: c.path, Subject: s, As: who, Content: content}
	terms := catalog.Terms{Lease: c.mode.Term, Frozen: c.mode.Immutable()}
	return c.Catalog.Ask(c.call, q, terms, func(ctx context.Context, q *catalog.Query) (a *catalog.Answer, content *catalog.Content, err error) {
		err = dir.As(ctx, q.As, func(t *origin.Thread) error {
			return dir.InDirectory(t, func(fd origin.FD) (err error) {
				a, content, err = examiner.Examine(fd, q)
				return err
			})
		})
		return a, content, err
	})
}

// Examine is the catalog.Source for the queries of other nodes, whose directories this kernel may not know.
func (fs *FS) Examine(ctx context.Context, q *catalog.Query) (a *catalog.Answer, content *catalog.Content, err error) {
	top, gate := fs.Inodes.Top(), fs.guests
	if q.Dir.FileSystem == top.File().FileSystem {
		gate = top.FileSystem.Metadata
	}
	err = gate.As(ctx, q.As, func(t *origin.Thread) error {
		return top.InDirectory(t, func(root origin.FD) error {
			dir, attr, crossed, err := root.Descend(q.Path)
			if err != nil {
				return err
			}
			defer dir.Close()
			kind := top.FileSystem.Kind
			if crossed != "" {
				_, kind = dir.Mount()
			}
			if (pagemesh.File{FileSystem: fs.Inodes.Export.FileSystem(crossed), Inode: attr.Ino}) != q.Dir || kind.Unsound() != nil {
				return inode.ErrStale
			}
			a, content, err = fs.Examiner.In(kind).Examine(dir, q)
			return err
		})
	})
	return a, content, err
}

func (c *dirCatalog) listing() *catalog.Known {
	return c.ask(catalog.Subject{Topic: catalog.Listing}, false)
}

// entry is what the catalog says of a name.
type entry struct {
	*catalog.Known
	attr   catalog.Attr
	absent bool
}

// unlisted are the names under which servers show snapshots, and which they leave out of listings.
var unlisted = []string{".zfs", ".snapshot", ".snapshots", ".snap", ".ckpt"}

// entry takes a name from the listing or, if there is none, asks for it alone.
func (c *dirCatalog) entry(name string) (_ entry, ok bool) {
	var e entry
	switch listing := c.listing(); {
	case listing == nil:
		k := c.ask(catalog.Subject{Topic: catalog.Stat, Name: name}, false)
		if k == nil {
			return e, false
		}
		e = entry{k, k.Attr, k.Absent}
	case name == "":
		e = entry{listing, listing.Attr, false}
	default:
		rank, found := listing.Find(name)
		e = entry{Known: listing, absent: !found}
		if found {
			e.attr = listing.Entries[listing.Ranked(rank)].Attr
		} else if slices.Contains(unlisted, name) {
			return e, false
		}
	}
	return e, !e.attr.Local && !c.mountedAt(name)
}

// mountedAt reports whether this node has a mount there, which others may lack.
func (c *dirCatalog) mountedAt(name string) bool {
	return len(c.MountsBelow) > 0 && c.MountsBelow[path.Join(c.path, name)]
}

// timeout returns how long the kernel may use an answer.
func (c *dirCatalog) timeout(k *catalog.Known) time.Duration {
	if c.mode.Immutable() {
		return SharedTimeout
	}
	return max(0, min(SharedTimeout, c.mode.Term-time.Duration(cache.Now()-k.Asked)-inode.TimeoutSlack))
}

// outdated reports whether the origin has shown this node a later state of a file, and the mode wants that.
func (c *dirCatalog) outdated(n *inode.Inode, a catalog.Attr) bool {
	return n.Writing() || n.LatestCtime() > a.Ctime && n.Disagrees(c.mode) == nil
}
