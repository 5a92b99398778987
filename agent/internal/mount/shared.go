package mount

import (
	"context"
	"path"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// Under a mode that shares, a call first tries the catalog. Whatever is unusual
// goes to the origin as under close-to-open, and so does every refusal.

// SharedLease is how long the kernel may use an answer from the catalog. News
// of a change does not reach the kernel, so it must be well below a second.
const SharedLease = 400 * time.Millisecond

// consultation is one call's use of the catalog, about one directory.
type consultation struct {
	*FS
	call  *fusedev.Call
	who   *origin.Cred
	mode  mode
	terms catalog.Terms
	dir   *node
	path  string
}

// consult returns nil unless the mode shares what is said of a directory.
func (fs *FS) consult(h *fuse.InHeader, who *origin.Cred, m mode, dir *node) *consultation {
	terms, shares := m.shares()
	if !shares || dir == nil || !dir.system.shared() {
		return nil
	}
	fs.mu.Lock()
	below, known := fs.pathOf(dir.place())
	// Between the two tries of an open, only the origin knows what the thread must be told.
	retrying := fs.retries[task.ID(h.Pid)] != nil
	fs.mu.Unlock()
	if !known || retrying {
		return nil
	}
	return &consultation{fs, fs.Conn.Call(h), who, m, terms, dir, below}
}

// consultOn is consult about a node's name in its directory. It returns that name.
func (fs *FS) consultOn(h *fuse.InHeader, who *origin.Cred, n *node) (*consultation, string) {
	m := fs.modeOf(n)
	if _, shares := m.shares(); !shares {
		return nil, ""
	}
	fs.mu.Lock()
	at, file := n.place(), n.file
	dir := fs.nodes[at.parent]
	fs.mu.Unlock()
	if dir == nil || dir.system != n.system || file != nil && file.Writing() {
		return nil, ""
	}
	return fs.consult(h, who, m, dir), at.name
}

// ask returns nil if the call must go to the origin.
func (c *consultation) ask(s catalog.Subject, content bool) *catalog.Known {
	if c.who.Actual != nil && c.askAs(c.who.Actual, s, false) == nil { // see op.guardStacked
		return nil
	}
	return c.askAs(c.who, s, content)
}

func (c *consultation) askAs(who *origin.Cred, s catalog.Subject, content bool) *catalog.Known {
	fs, dir := c.FS, c.dir
	q := &catalog.Query{Export: fs.Export, Dir: dir.fileID(), Path: c.path, Subject: s, As: who, Content: content}
	return fs.Catalog.Ask(c.call, q, c.terms, func(ctx context.Context, q *catalog.Query) (a *catalog.Answer, content *catalog.Content, err error) {
		err = dir.onOrigin(ctx, forNames, q.As, func(o *op) error {
			return o.inDirectory(dir, func(fd origin.FD) (err error) {
				a, content, err = fs.Examiner.In(dir.system.kind).Examine(fd, q)
				return err
			})
		})
		return a, content, err
	})
}

// Examine is the catalog.Source for the queries of other nodes, whose directories this kernel may not know.
func (fs *FS) Examine(ctx context.Context, q *catalog.Query) (a *catalog.Answer, content *catalog.Content, err error) {
	threads := fs.guests
	if q.Dir.FileSystem == fs.root.system.name {
		threads = fs.root.system.gates[forNames]
	}
	err = threads.As(ctx, q.As, func(t *origin.Thread) error {
		return (&op{FS: fs, thread: t}).inDirectory(fs.root, func(root origin.FD) error {
			dir, attr, crossed, err := root.Descend(q.Path)
			if err != nil {
				return err
			}
			defer dir.Close()
			kind := fs.root.system.kind
			if crossed != "" {
				_, kind = dir.Mount()
			}
			if (pagemesh.File{FileSystem: fs.Export.FileSystem(crossed), Inode: attr.Ino}) != q.Dir || kind.Unsound() != nil {
				return errRetry
			}
			a, content, err = fs.Examiner.In(kind).Examine(dir, q)
			return err
		})
	})
	return a, content, err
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
func (c *consultation) entry(name string) (e entry, ok bool) {
	if e.Known = c.ask(catalog.Subject{Topic: catalog.Listing}, false); e.Known == nil {
		if e.Known = c.ask(catalog.Subject{Topic: catalog.Stat, Name: name}, false); e.Known == nil {
			return e, false
		}
		e.attr, e.absent = e.Attr, e.Absent
	} else if name == "" {
		e.attr = e.Attr
	} else if rank, found := e.Find(name); found {
		e.attr = e.Entries[e.Ranked(rank)].Attr
	} else if e.absent = true; slices.Contains(unlisted, name) {
		return e, false
	}
	return e, !e.attr.Local && !c.mountedAt(name)
}

// mountedAt reports whether this node has a mount there, which others may lack.
func (c *consultation) mountedAt(name string) bool {
	return len(c.MountsBelow) > 0 && c.MountsBelow[path.Join(c.path, name)]
}

// lease returns how long the kernel may use an answer.
func (c *consultation) lease(k *catalog.Known) time.Duration {
	if c.terms.Frozen {
		return SharedLease
	}
	return max(0, min(SharedLease, c.terms.Lease-time.Duration(cache.Now()-k.Asked)-leaseSlack))
}

// outdated reports whether the origin has shown this node a later state of a file, and the mode wants that.
func (c *consultation) outdated(n *node, a catalog.Attr) bool {
	c.mu.Lock()
	seen, file := n.told.ctime, n.file
	c.mu.Unlock()
	if file != nil {
		if file.Writing() {
			return true
		}
		seen = max(seen, file.Version().Ctime)
	}
	return seen > a.Ctime && c.mode.disagree(n) == nil
}

// sharedLookup reports whether the catalog has answered. A name whose mode is not
// that of its directory is looked up at the origin, which checks the right to pass.
func (fs *FS) sharedLookup(h *fuse.InHeader, who *origin.Cred, name string, out *fuse.EntryOut) (_ fuse.Status, done bool) {
	dir := fusedev.Node(h.NodeId)
	m := fs.modeAt(place{dir, name})
	c := fs.consult(h, who, m, fs.find(dir))
	if c == nil || m != fs.modeOf(c.dir) || len(name) > unix.NAME_MAX {
		return 0, false
	}
	e, ok := c.entry(name)
	if ok && e.absent {
		return fuse.ENOENT, true
	}
	return fuse.OK, ok && c.enter(name, e.attr, e.Known, out)
}

// shows reports whether attributes from the catalog could be the node's.
func (n *node) shows(a catalog.Attr) bool {
	return n.fits(&sighting{attr: a.On(n.system.device), handle: a.Handle})
}

// enter is op.enter. It reports false if only the origin can tell which node is meant.
func (c *consultation) enter(name string, attr catalog.Attr, from *catalog.Known, out *fuse.EntryOut) bool {
	s := sighting{at: place{c.dir.id, name}, attr: attr.On(c.dir.system.device)}
	if c.dir.system.kind.LastingHandles() {
		s.handle = attr.Handle
	}
	if n := c.known(&s); n != nil && c.outdated(n, attr) {
		return false
	}
	c.mu.Lock()
	var n *node
	switch all := c.candidates(&s); {
	case len(all) == 0:
		n, _ = c.newNode(&s, c.dir.system, c.who) // the origin's way reports the error
	case all[0].plainly(&s) || all[0].presumably(&s):
		n = all[0]
		c.recognise(n, &s, c.who)
	}
	if n == nil {
		c.mu.Unlock()
		return false
	}
	// See op.leaseEntry.
	dir, lease := c.dir.dir, c.lease(from)
	dir.entered, dir.unproven = true, from.Searchable && !from.Public
	if from.Searchable && !n.moving && (n.isDir() || attr.Links == 1) && (dir.rightsChanged == 0 || from.Asked > dir.rightsChanged) {
		c.noteLease(c.dir, n, lease)
		out.SetEntryTimeout(lease)
	}
	c.mu.Unlock()
	c.deliver(c.call, n, out)
	out.SetAttrTimeout(c.tell(c.call, n, &s.attr, cache.Now(), lease, &out.Attr))
	return true
}

// sharedAttr reports whether the catalog has answered. The attributes of a node that the
// caller has reached need no right, so they are asked for as whoever found it.
func (fs *FS) sharedAttr(h *fuse.InHeader, n *node, out *fuse.AttrOut) bool {
	fs.mu.Lock()
	who := n.finder
	fs.mu.Unlock()
	c, name := fs.consultOn(h, who, n)
	if c == nil || c.mode != fs.modeOf(c.dir) {
		return false
	}
	if n == fs.root { // which nobody has found
		var err error
		if c.who, err = caller(h); err != nil {
			return false
		}
	}
	e, ok := c.entry(name)
	a := e.attr.On(n.system.device)
	if !ok || e.absent || !n.shows(e.attr) || c.outdated(n, e.attr) {
		return false
	}
	out.SetTimeout(fs.tell(c.call, n, &a, cache.Now(), c.lease(e.Known), &out.Attr))
	return true
}

// frozen returns the attributes that an immutable tree has for the request's node, or nil.
func (fs *FS) frozen(h *fuse.InHeader, who *origin.Cred) *catalog.Attr {
	n := fs.find(fusedev.Node(h.NodeId))
	if n == nil {
		return nil
	}
	if c, name := fs.consultOn(h, who, n); c != nil && c.terms.Frozen && c.mode == fs.modeOf(c.dir) {
		if e, ok := c.entry(name); ok && !e.absent {
			return &e.attr
		}
	}
	return nil
}

// about asks the catalog about the request's node. It returns nil if the call must go to the origin.
func (fs *FS) about(h *fuse.InHeader, who *origin.Cred, s catalog.Subject) *catalog.Known {
	n := fs.find(fusedev.Node(h.NodeId))
	if n == nil {
		return nil
	}
	var c *consultation
	if n.isDir() {
		c = fs.consult(h, who, fs.modeOf(n), n)
	} else {
		c, s.Name = fs.consultOn(h, who, n)
	}
	if c == nil {
		return nil
	}
	k := c.ask(s, false)
	if k == nil || k.Absent || k.Attr.Local {
		return nil
	}
	// An inode's number may have passed to another file.
	if a := k.Attr.On(n.system.device); !n.shows(k.Attr) || !n.isDir() && !fs.informed(n, &a) {
		return nil
	}
	return k
}

// informed reports whether the kernel was last told of this state of a node.
func (fs *FS) informed(n *node, a *origin.Attr) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.told.ctime == a.Version().Ctime
}

// sharedXAttr is Getxattr from an answer.
func sharedXAttr(k *catalog.Known, into []byte) (int, error) {
	if len(into) > 0 && len(into) < len(k.Text) {
		return 0, unix.ERANGE
	}
	copy(into, k.Text)
	return len(k.Text), k.NoXAttr.Err()
}
