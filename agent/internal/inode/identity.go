package inode

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// An inode number does not name a file. The server gives that of a deleted file to
// the next new one, and snapshots and subvolumes repeat those of files that are
// still there, which are then twins. The file handle tells them apart. Where the origin
// has none, a file is known by its names, and by comparing it with the one that they lead to.

// Found is a file as the origin has shown it.
type Found struct {
	Name Name
	Attr origin.Attr
	// Since is a time before the origin was asked.
	Since cache.Stamp
	// Handle is 0 if the file system has none that lasts, and for the root of one.
	Handle pagemesh.Handle
	// Created says that the file is new, whatever its number.
	Created bool
	// MountPoint says that another file system starts here, and that Attr may be of any age.
	MountPoint bool
}

// key is what twins have in common.
type key struct{ device, ino uint64 }

func (n *Inode) key() key { return key{n.FileSystem.Device, n.Ino} }

// Handle returns the digest of the origin's file handle, or 0.
func (n *Inode) Handle() pagemesh.Handle { return pagemesh.Handle(n.handle.Load()) }

// LearnHandle is for an inode that an earlier release has made, or told us of.
func (n *Inode) LearnHandle(h pagemesh.Handle) {
	if h != 0 && n.handle.CompareAndSwap(0, uint64(h)) {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.save()
	}
}

// MayHave reports whether attributes could be the inode's.
func (n *Inode) MayHave(a *origin.Attr) bool {
	return a.Ino == n.Ino && a.Device() == n.FileSystem.Device && a.Type() == n.Type
}

// MayBe reports whether a file could be the inode's.
func (n *Inode) MayBe(f *Found) bool { return n.MayHave(&f.Attr) && n.Handle().Matches(f.Handle) }

// sameHandle reports whether the handle shows a file to be the inode's.
func (n *Inode) sameHandle(f *Found) bool {
	return f.Handle != 0 && n.Handle() == f.Handle && n.MayHave(&f.Attr)
}

// sameName reports whether a file could be the inode's, and is where that has been seen.
func (n *Inode) sameName(f *Found) bool { return n.MayBe(f) && n.hasName(f.Name) }

// plainlyIs reports whether a file is the inode's, without a word with the origin.
func (n *Inode) plainlyIs(f *Found) bool {
	return n.sameHandle(f) || !f.Created && n.sameName(f) && (f.MountPoint || n.Informed(&f.Attr))
}

// isAt reports whether a name, which has attributes that could be the inode's, has its handle too.
func (n *Inode) isAt(dir origin.FD, base string) bool {
	return n.Handle() == 0 || n.Handle().Matches(dir.Handle(base))
}

// candidate returns the likeliest of the inodes that have a file's number, or nil, and whether that choice is clear.
func (t *Table) candidate(f *Found, skip []*Inode) (_ *Inode, unambiguous bool) {
	k := key{f.Attr.Device(), f.Attr.Ino}
	twins, _ := t.twins.Load(k)
	all := append(make([]*Inode, 0, 4), twins...)
	if n := t.Numbered(t.number(k)); n != nil && n.key() == k {
		all = append(all, n)
	}
	all = slices.DeleteFunc(all, func(n *Inode) bool { return slices.Contains(skip, n) })
	if len(all) == 0 {
		return nil, false
	}
	likely := slices.IndexFunc(all, func(n *Inode) bool { return n.sameHandle(f) || n.sameName(f) })
	return all[max(likely, 0)], likely >= 0 || len(all) == 1
}

// Known returns the inode that a file is likely to be, or nil.
func (t *Table) Known(f *Found) *Inode {
	if n, unambiguous := t.candidate(f, nil); unambiguous && n.MayBe(f) {
		return n
	}
	return nil
}

// relation is what an inode's file is to another that has its number.
type relation int

const (
	same relation = iota
	twin
	// deleted says that the inode's file is gone. Whoever still has it open
	// must not see the new one's pages, or stand in it.
	deleted
)

// compare asks the origin how the inode is related to a file that was found in dir.
func (n *Inode) compare(t *origin.Thread, dir origin.FD, f *Found) relation {
	may := !f.Created && n.MayBe(f)
	if n.hasName(f.Name) {
		if may && n.outlasts(&f.Attr) {
			return same
		}
		return deleted
	}
	result := deleted
	// An open without a descriptor knows its file by name alone, and follows it to the one that another client has given it.
	if may && !n.IsDir() && (f.Attr.Nlink > 1 || n.Opens().Expects(&f.Attr)) {
		result = same // if it has lost the names that we knew
	}
	_ = t.As(n.Finder(), func() error { // a file that cannot be reached has no part in it
		return n.Reach(t, func(fd origin.FD) error {
			switch seen, there := survives(fd); {
			case !there:
				result = deleted
			case may && n.FileSystem.oneFile(fd, &seen, dir, f):
				result = same
			default:
				result = twin
			}
			return nil
		})
	})
	return result
}

// outlasts reports whether the file at one of an inode's names can still be the one that is open.
func (n *Inode) outlasts(now *origin.Attr) bool {
	open := n.Descriptor()
	if open == nil {
		return true
	}
	defer open.Drop()
	if a, err := open.Stat("", origin.Cached); err == nil && a.Ctime == now.Ctime {
		return true
	}
	_, there := survives(open.FD)
	return there
}

// Confirm reports whether a file that was opened by the inode's name, and may be its file, is. If not, the inode is stale.
func (n *Inode) Confirm(f *Found) bool {
	// Here pages are at stake, so unlike in outlasts a ctime that may hide a change is not trusted.
	// A file that nobody has open must not start its pages yet: the inode may have its handle to learn.
	if n.sameHandle(f) || n.Opens().Opener() == nil || n.Pages().Unchanged(f.Attr.Version()) {
		return true
	}
	if open, alive := n.Alive(); !open || alive {
		return true
	}
	n.MarkStale()
	return false
}

// Alive reports whether there is a descriptor of the inode, and whether the server still has its file.
func (n *Inode) Alive() (open, alive bool) {
	d := n.Descriptor()
	if d == nil {
		return false, false
	}
	defer d.Drop()
	_, alive = survives(d.FD)
	return true, alive
}

// oneFile reports whether a file, which the server has just shown, is the one that was found in dir with its number.
func (fs *FileSystem) oneFile(fd origin.FD, a *origin.Attr, dir origin.FD, f *Found) bool {
	// Even handles that do not last can be compared while both files are in use.
	if fs.Kind.Handles && fs.Kind.Unsound() == nil && f.Name.Parent != 0 {
		return fd.Handle("").Matches(dir.Handle(f.Name.Base))
	}
	b, err := dir.Stat(f.Name.Base, origin.FromServer)
	return err != nil || a.Version() == b.Version() && a.Mode == b.Mode && a.Uid == b.Uid && a.Gid == b.Gid
}

func survives(fd origin.FD) (origin.Attr, bool) {
	a, err := fd.Stat("", origin.FromServer)
	return a, !errors.Is(err, unix.ESTALE) && !errors.Is(err, unix.ENOENT)
}
