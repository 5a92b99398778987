package inode

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Look returns what is at a name in a directory, whose descriptor fd is. It does not wait for
// the server of a mount there: the kernel would hold the directory's lock meanwhile.
func (n *Inode) Look(fd origin.FD, base string, freshness origin.Freshness) (f Found, err error) {
	f = Found{Name: n.Child(base), Since: cache.Now()}
	fs := n.FileSystem
	first, err := fd.Stat(base, origin.Remembered)
	if err != nil {
		return f, err
	}
	if first.Device() != fs.Device && first.Type() == unix.S_IFDIR && fs.table.rootIsKnown(f.Name, &first) {
		f.Attr, f.MountPoint = first, true
		return f, nil
	}
	handle := fs.Handle(fd, base)
	f.Attr, err = fd.Stat(base, freshness)
	if err != nil || f.Attr.Device() != fs.Device {
		return f, err
	}
	f.Handle = handle
	if f.Attr.Ino != first.Ino { // the name has just passed to another file
		f.Handle = fs.Handle(fd, base)
	}
	return f, nil
}

// rootIsKnown reports whether the remembered attributes of a mount's root will do.
// They will not if an automounter has yet to act, or a new FUSE mount does not know its root.
func (t *Table) rootIsKnown(name Name, a *origin.Attr) bool {
	n := t.Named(name)
	if n != nil && n.FileSystem.Device == a.Device() {
		return n.FileSystem.Kind.Type != "autofs"
	}
	kind := origin.KindOf(a.Device())
	return kind.Type != "autofs" && (!kind.FUSE() || a.Ctime.Sec != 0 && a.Ino != 1 || n != nil)
}

// Describe returns what is at a name below fd, or fd itself for "", which is in or below a directory.
func (n *Inode) Describe(fd origin.FD, base string, freshness origin.Freshness) (f Found, err error) {
	f = Found{Name: n.Child(base), Since: cache.Now()}
	f.Attr, err = fd.Stat(base, freshness)
	if err == nil && f.Attr.Device() == n.FileSystem.Device {
		f.Handle = n.FileSystem.Handle(fd, base)
	}
	return f, err
}

// At returns the inode of a name in a directory, whose descriptor fd is, or nil.
func (n *Inode) At(fd origin.FD, base string) *Inode {
	f, err := n.Describe(fd, base, origin.Identity)
	if err != nil {
		return nil
	}
	return n.table().Known(&f)
}

var errTwins = errors.New("two files have one inode number, and it gives no file handles that tell them apart")

// Enter returns the inode for a file that was found in a directory, whose descriptor fd is, with one more lookup.
func (n *Inode) Enter(thread *origin.Thread, fd origin.FD, f *Found) (*Inode, error) {
	var (
		t         = n.table()
		fs        *FileSystem
		confirmed *Inode
		twins     []*Inode
	)
	if f.Attr.Device() == n.FileSystem.Device {
		fs = n.FileSystem
	}
	n.markEntered()
	// Whatever needs the origin is done without a lock, and then the search starts again.
	for {
		child, counted, err := t.count(f, fs, thread.Who(), twins, func(c *Inode) bool { return c == confirmed || c.plainlyIs(f) })
		if counted && len(twins) > 0 && !child.FileSystem.Kind.LastingHandles() {
			child.unshare(errTwins)
		}
		if counted || err != nil {
			return child, err
		}
		if child == nil {
			if fs, err = t.cross(fd, f); err != nil {
				return nil, err
			}
			continue
		}
		switch relation := child.compare(thread, fd, f); {
		case relation == twin:
			twins = append(twins, child)
		case child == t.root:
			return nil, unix.ELOOP // the origin is mounted below itself
		case relation == same:
			confirmed = child
		default:
			child.MarkStale()
		}
	}
}

// EnterUnseen is Enter for a file that another node has seen. It returns nil if only the origin can tell which inode is meant.
func (n *Inode) EnterUnseen(f *Found, finder *origin.Cred) *Inode {
	n.markEntered()
	child, counted, _ := n.table().count(f, n.FileSystem, finder, nil, func(c *Inode) bool { // the origin's way reports the error
		return c.plainlyIs(f) || c.sameName(f) && c.Opens().Opener() == nil
	})
	if !counted {
		return nil
	}
	return child
}

func (t *Table) stripe(ino uint64) *sync.Mutex { return &t.entering[ino*odd>>56] }

// count adds a lookup to the candidate for a file, if is accepts it, and else merely returns it.
// Without a candidate it makes an inode, unless fs is nil.
func (t *Table) count(f *Found, fs *FileSystem, finder *origin.Cred, skip []*Inode, is func(*Inode) bool) (_ *Inode, counted bool, _ error) {
	stripe := t.stripe(f.Attr.Ino)
	stripe.Lock()
	defer stripe.Unlock()
	for {
		switch n, _ := t.candidate(f, skip); {
		case n == nil && fs != nil:
			n, err := t.create(f, fs, finder)
			return n, err == nil, err
		case n == nil || n == t.root || !is(n):
			return n, false, nil
		case n.countLookup(f.Name):
			n.finder.Store(finder)
			n.LearnHandle(f.Handle)
			return n, true, nil
		}
	}
}

// countLookup reports false if the inode has just left the indexes.
func (n *Inode) countLookup(name Name) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ref == 0 || n.Stale() {
		n.table().unlist(n)
		return false
	}
	n.setWord(wordLookups, n.word(wordLookups)+1)
	if name.Parent != 0 {
		n.addName(name, Name{})
		n.indexName(name) // which another file may have had meanwhile
	}
	return true
}

func (t *Table) create(f *Found, fs *FileSystem, finder *origin.Cred) (_ *Inode, err error) {
	n := newInode(ID(t.lastID.Add(1)), fs, f.Attr.Ino, f.Attr.Type(), finder)
	n.handle.Store(uint64(f.Handle))
	if f.Name.Parent != 0 {
		n.names.Store(&nameList{Name: f.Name})
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	// The probes, and programs that look for hard links, need a number for each file.
	for n.Number = t.number(n.key()); ; n.Number = (n.Number*odd + uint64(f.Handle) + uint64(n.ID)) | 1<<63 {
		if _, taken := t.byNumber.LoadOrStore(n.Number, n); !taken {
			break
		}
	}
	if n.ref, err = ledger.Put(t.Ledger, n.record(), [4]uint64{wordLookups: 1}); err != nil {
		t.unlist(n)
		return nil, err
	}
	t.add(n)
	return n, nil
}

// odd scatters the bits of the numbers that are multiplied by it.
const odd = 0x9e3779b97f4a7c15

// Number returns the inode number to report for a file without a twin. The origin's own
// file system keeps its numbers; those of file systems below it would collide with them.
func (t *Table) Number(fs *FileSystem, ino uint64) uint64 { return t.number(key{fs.Device, ino}) }

func (t *Table) number(k key) uint64 {
	if k.device == t.RootDevice {
		return k.ino
	}
	return (k.device*odd ^ k.ino) | 1<<63
}
