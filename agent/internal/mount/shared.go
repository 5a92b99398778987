package mount

import (
	"path"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// Under a mode that shares metadata, a request first tries the catalog. Whatever is
// unusual goes to the origin as under close-to-open, and so does every refusal.

// ReadAheadFlag marks the opens of the process that reads a directory's files ahead. It opens and reads them as
// their user, so they take the usual way into the page cache. The flag means nothing else to an open for reading.
const ReadAheadFlag = unix.O_DSYNC

// lookupShared reports whether the catalog has answered. A name whose mode is not
// that of its directory is looked up at the origin, which checks the right to search.
func (r *request) lookupShared(mode inode.Mode, name string, out *fuse.EntryOut) (done bool, _ error) {
	c := r.catalogOf(r.inode, mode)
	if c == nil || mode != c.dir.Mode() || len(name) > unix.NAME_MAX {
		return false, nil
	}
	e, ok := c.entry(name)
	if ok && e.absent {
		return true, unix.ENOENT
	}
	return ok && c.enter(name, e.attr, e.Known, out), nil
}

// enter is request.enter. It reports false if only the origin can tell which inode is meant.
func (c *dirCatalog) enter(name string, attr catalog.Attr, from *catalog.Known, out *fuse.EntryOut) bool {
	found := inode.Found{Name: c.dir.Child(name), Attr: attr.On(c.dir.FileSystem.Device)}
	if c.dir.FileSystem.Kind.LastingHandles() {
		found.Handle = attr.Handle
	}
	if n := c.Inodes.Known(&found); n != nil && c.outdated(n, attr) {
		return false
	}
	n := c.dir.EnterUnseen(&found, c.who)
	if n == nil {
		return false
	}
	c.deliver(n, out)
	timeout, searchable := c.timeout(from), inode.Searchable{Seems: from.Searchable, Proven: from.Public, Since: from.Asked}
	out.SetEntryTimeout(c.dir.CacheUnseenEntry(searchable, n, &found.Attr, timeout))
	if c.report(n, &found.Attr, cache.Now(), &out.Attr) {
		out.SetAttrTimeout(timeout)
	}
	return true
}

// describes reports whether attributes from the catalog could be an inode's.
func describes(a catalog.Attr, n *inode.Inode) bool {
	return n.MayBe(&inode.Found{Attr: a.On(n.FileSystem.Device), Handle: a.Handle})
}

// attrShared reports whether the catalog has answered. The attributes of an inode that the
// caller has reached need no right, so they are asked for as whoever found it.
func (r *request) attrShared(out *fuse.AttrOut) bool {
	n := r.inode
	c, name := r.catalogAbove()
	if c == nil || c.mode != c.dir.Mode() {
		return false
	}
	c.who = n.Finder()
	if n.ID == inode.RootID { // which nobody has found
		var err error
		if c.who, err = r.credentials(); err != nil {
			return false
		}
	}
	e, ok := c.entry(name)
	if !ok || e.absent || !describes(e.attr, n) || c.outdated(n, e.attr) {
		return false
	}
	if a := e.attr.On(n.FileSystem.Device); r.report(n, &a, cache.Now(), &out.Attr) {
		out.SetTimeout(c.timeout(e.Known))
	}
	return true
}

// frozenAttr returns the attributes that an immutable tree has for the request's inode, or nil.
func (r *request) frozenAttr() *catalog.Attr {
	if c, name := r.catalogAbove(); c != nil && c.mode.Immutable() && c.mode == c.dir.Mode() {
		if e, ok := c.entry(name); ok && !e.absent {
			return &e.attr
		}
	}
	return nil
}

// askShared asks the catalog about the request's inode. It returns nil if the call must go to the origin.
func (r *request) askShared(s catalog.Subject) *catalog.Known {
	n := r.inode
	var c *dirCatalog
	if n.IsDir() {
		c = r.catalogOf(n, n.Mode())
	} else {
		c, s.Name = r.catalogAbove()
	}
	if c == nil {
		return nil
	}
	k := c.ask(s, false)
	if k == nil || k.Absent || k.Attr.Local {
		return nil
	}
	// An inode's number may have passed to another file.
	if a := k.Attr.On(n.FileSystem.Device); !describes(k.Attr, n) || !n.IsDir() && !n.Informed(&a) {
		return nil
	}
	return k
}

// openShared reports whether the catalog has answered an open of a regular file, which is then a deferred one.
func (r *request) openShared(flags int, out *fuse.OpenOut) (done bool, _ error) {
	// O_NOATIME needs the owner's right, and O_DIRECT asks for the server's bytes.
	if flags&(inode.PassedFlags|unix.O_TRUNC) != unix.O_RDONLY {
		return false, nil
	}
	c, name := r.catalogAbove()
	if c == nil || c.mode.Leased() && isCode(name, flags) || r.who.Actual != nil && task.CallOf(r.caller()).Opens()&unix.W_OK != 0 {
		return false, nil
	}
	s := catalog.Subject{Topic: catalog.Open, Name: name}
	if flags&inode.OpenForExec != 0 {
		s.Rights = unix.X_OK
	}
	n, pages := r.inode, r.inode.Pages()
	grant := c.ask(s, !r.Tiered && pages.Holds(pages.Version(), 0) == 0 && n.ReportedSize() <= catalog.MaxContent)
	if grant == nil || grant.Attr.Local {
		return false, nil
	}
	var listed entry
	if c.mode == c.dir.Mode() {
		var ok bool
		listed, ok = c.entry(name)
		if !ok {
			return false, nil
		}
		if grant.Absent != listed.absent || !grant.Attr.Same(listed.attr) {
			err := n.Disagrees(c.mode)
			return err != nil, err
		}
	}
	a := grant.Attr.On(n.FileSystem.Device)
	if grant.Absent || !describes(grant.Attr, n) || n.FileSystem.MayBeImage(&a) || !n.Informed(&a) || n.Misinformed(&a, flags) || c.outdated(n, grant.Attr) {
		return false, nil
	}
	file := r.newFile(n, r.who, flags)
	file.View = pages.Open(a.Version(), cache.Now(), false)
	if !file.Defer(a.Version(), grant) {
		return false, nil
	}
	r.replyOpen(file, out)
	if listed.Known != nil && flags&ReadAheadFlag == 0 {
		for e := range r.walks.Opened(uint64(c.dir.ID), listed.Answer, name) {
			r.Outside.ReadAhead(path.Join(r.Inodes.At, c.path, e.Name), r.who, int64(e.Attr.Size))
		}
	}
	return true, nil
}

// isCode reports whether an open is that of a program or a shared library, which stays mapped for as long as its job runs.
func isCode(name string, flags int) bool {
	return flags&inode.OpenForExec != 0 || strings.HasSuffix(name, ".so") || strings.Contains(name, ".so.")
}
