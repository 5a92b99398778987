package mount

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// An inode number does not name a file. The server gives that of a deleted file to
// the next new one, and snapshots and subvolumes repeat those of files that are
// still there, which are then twins. The file handle tells them apart. Where the origin
// has none, a file is known by its names, and by comparing it with the one that they lead to.

// inodeKey is what twins have in common.
type inodeKey struct{ device, inode uint64 }

func (n *node) key() inodeKey { return inodeKey{n.system.device, n.inode} }

func (n *node) handle() pagemesh.Handle { return pagemesh.Handle(n.digest.Load()) }

// is reports whether attributes could be the node's.
func (n *node) is(a *origin.Attr) bool {
	return a.Ino == n.inode && a.Device() == n.system.device && a.Type() == n.kind
}

// fits reports whether a sighting could be of the node.
func (n *node) fits(s *sighting) bool { return n.is(&s.attr) && n.handle().Matches(s.handle) }

// surely reports whether the handle shows a sighting to be of the node.
func (n *node) surely(s *sighting) bool {
	return s.handle != 0 && n.handle() == s.handle && n.is(&s.attr)
}

// isAt reports whether a name, which has attributes that could be the node's, has its handle too.
func (n *node) isAt(dir origin.FD, name string) bool {
	return n.handle() == 0 || n.handle().Matches(dir.Handle(name))
}

// plainly reports whether a sighting is of the node, without a word with the origin. The caller holds mu.
func (n *node) plainly(s *sighting) bool {
	return n.surely(s) || !s.created && n.fits(s) && slices.Contains(n.places, s.at) && (s.crosses || n.told.ctime == s.attr.Version().Ctime)
}

// presumably is plainly for a node that has no open file to ask. The caller holds mu.
func (n *node) presumably(s *sighting) bool {
	return len(n.opens) == 0 && n.fits(s) && slices.Contains(n.places, s.at)
}

const odd = 0x9e3779b97f4a7c15

// number returns the inode number to report. The origin's own file system keeps
// its numbers; those of file systems below it would collide with them.
func (fs *FS) number(device, inode uint64) uint64 {
	if device == fs.root.system.device {
		return inode
	}
	return (device*odd ^ inode) | 1<<63
}

// candidates returns the nodes that have a sighting's inode number, the likeliest first. The caller holds mu.
func (fs *FS) candidates(s *sighting) []*node {
	key := inodeKey{s.attr.Device(), s.attr.Ino}
	all := slices.Clone(fs.twins[key])
	if n := fs.numbered[fs.number(key.device, key.inode)]; n != nil && n.key() == key {
		all = append(all, n)
	}
	if i := slices.IndexFunc(all, func(n *node) bool { return n.surely(s) || n.fits(s) && slices.Contains(n.places, s.at) }); i > 0 {
		all[0], all[i] = all[i], all[0]
	}
	return all
}

// known returns the node that a sighting is likely to be of, or nil.
func (fs *FS) known(s *sighting) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if all := fs.candidates(s); len(all) > 0 && all[0].fits(s) && (len(all) == 1 || all[0].surely(s) || slices.Contains(all[0].places, s.at)) {
		return all[0]
	}
	return nil
}

// intern returns the node for a sighting, with one more lookup.
func (o *op) intern(dir origin.FD, s *sighting) (*node, error) {
	var (
		vouched *node
		twins   []*node
		sys     *system
	)
	if s.attr.Device() == o.node.system.device {
		sys = o.node.system
	}
	// Whatever needs the origin is done without the lock, and then the search starts again.
	for {
		o.mu.Lock()
		o.node.dir.entered = true
		var n *node
		if all := slices.DeleteFunc(o.candidates(s), func(n *node) bool { return slices.Contains(twins, n) }); len(all) > 0 {
			n = all[0]
		}
		switch {
		case n == nil && sys != nil:
			n, err := o.newNode(s, sys, o.thread.Who())
			o.mu.Unlock()
			if err == nil && len(twins) > 0 && !sys.kind.LastingHandles() {
				o.unshare(n, errTwins)
			}
			return n, err
		case n != nil && n != o.root && (n == vouched || n.plainly(s)):
			o.recognise(n, s, o.thread.Who())
			o.mu.Unlock()
			return n, nil
		}
		o.mu.Unlock()
		if n == nil {
			var err error
			if sys, err = o.cross(dir, s); err != nil {
				return nil, err
			}
			continue
		}
		switch relation := o.compare(n, dir, s); {
		case relation == twin:
			twins = append(twins, n)
		case n == o.root:
			return nil, unix.ELOOP // the origin is mounted below itself
		case relation == same:
			vouched = n
		default:
			o.detach(n)
		}
	}
}

var errTwins = errors.New("two files have one inode number, and it gives no file handles that tell them apart")

// recognise counts a lookup that has found a known node. The caller holds mu.
func (fs *FS) recognise(n *node, s *sighting, finder *origin.Cred) {
	fs.count(n, n.lookups+1)
	n.finder = finder
	fs.learnHandle(n, s.handle)
	if s.at.parent != 0 {
		fs.settle(n, s.at, place{})
	}
}

// learnHandle is for a node that an earlier release has made, or told us of. The caller holds mu.
func (fs *FS) learnHandle(n *node, h pagemesh.Handle) {
	if h != 0 && n.digest.CompareAndSwap(0, uint64(h)) {
		fs.save(n)
	}
}

// newNode needs mu held.
func (fs *FS) newNode(s *sighting, sys *system, finder *origin.Cred) (*node, error) {
	n := &node{fs: fs, id: fs.lastNode + 1, system: sys, inode: s.attr.Ino, kind: s.attr.Type(), lookups: 1, finder: finder}
	n.digest.Store(uint64(s.handle))
	// The probes, and programs that look for hard links, need a number for each file.
	for n.number = fs.number(sys.device, n.inode); fs.numbered[n.number] != nil; {
		n.number = (n.number*odd + uint64(s.handle) + uint64(n.id)) | 1<<63
	}
	if s.at.parent != 0 {
		n.places = []place{s.at}
	}
	var err error
	if n.ref, err = ledger.Put(fs.Ledger, fs.recordOf(n), [4]uint64{wordLookups: 1}); err != nil {
		return nil, err
	}
	fs.add(n)
	return n, nil
}

// relation is what a node's file is to another that has its inode number.
type relation int

const (
	same relation = iota
	twin
	// gone says that the node's file has been deleted. Whoever still has it open
	// must not see the new one's pages, or stand in it.
	gone
)

func (o *op) compare(n *node, dir origin.FD, s *sighting) relation {
	o.mu.Lock()
	// A loan knows its file by name alone, and follows it to the one that another client has given it.
	named, lent := slices.Contains(n.places, s.at), len(o.loans[n]) > 0 && o.loans[n][0].loan.Load().resembles(&s.attr)
	finder := n.finder
	o.mu.Unlock()
	may := !s.created && n.fits(s)
	if named {
		if may && o.lasts(n, &s.attr) {
			return same
		}
		return gone
	}
	result := gone
	if may && !n.isDir() && (s.attr.Nlink > 1 || lent) {
		result = same // if it has lost the names that we knew
	}
	_ = o.borrowing(finder, func() error { // a file that cannot be reached has no part in it
		return o.reach(n, func(fd origin.FD) error {
			switch seen, there := survives(fd); {
			case !there:
				result = gone
			case may && n.system.oneFile(fd, &seen, dir, s):
				result = same
			default:
				result = twin
			}
			return nil
		})
	})
	return result
}

// lasts reports whether the file at one of a node's names can still be the one that is open.
func (o *op) lasts(n *node, now *origin.Attr) bool {
	w := o.witness(n)
	if w == nil {
		return true
	}
	defer w.Drop()
	if a, err := w.Stat("", origin.Cached); err == nil && a.Ctime == now.Ctime {
		return true
	}
	return alive(w.FD)
}

// oneFile reports whether a file, which the server has just shown, is the one of a sighting with its inode number.
func (sys *system) oneFile(fd origin.FD, a *origin.Attr, dir origin.FD, s *sighting) bool {
	// Even handles that do not last can be compared while both files are in use.
	if sys.kind.Handles && sys.kind.Unsound() == nil && s.at.parent != 0 {
		return fd.Handle("").Matches(dir.Handle(s.at.name))
	}
	b, err := dir.Stat(s.at.name, origin.FromServer)
	return err != nil || a.Version() == b.Version() && a.Mode == b.Mode && a.Uid == b.Uid && a.Gid == b.Gid
}

func survives(fd origin.FD) (origin.Attr, bool) {
	a, err := fd.Stat("", origin.FromServer)
	return a, !errors.Is(err, unix.ESTALE) && !errors.Is(err, unix.ENOENT)
}

func alive(fd origin.FD) bool {
	_, yes := survives(fd)
	return yes
}
