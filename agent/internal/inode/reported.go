package inode

import (
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// reported is what the kernel was last told of an inode. Inode.mu guards it.
type reported struct {
	size int64
	// backed is the size up to which its pages hold the file's bytes. Beyond that, the last one may be padded with zeros.
	backed   int64
	ctime    int64
	uid, gid uint32
	// resizing counts the calls in progress that may change the size.
	resizing int32
	mode     uint16 // 0 if this worker has told it nothing
	// doubt says that the kernel may have another size: it drops attributes that race with others.
	doubt bool
	// outdated says that the next attributes must be the server's, not those that the origin remembers.
	outdated bool
}

func (r *reported) sameRights(a *origin.Attr) bool {
	return r.mode == a.Mode && r.uid == a.Uid && r.gid == a.Gid
}

func (n *Inode) lastReport() reported {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.reported
}

func (n *Inode) amendReport(change func(*reported)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.reported)
}

// Report takes note of attributes, asked of the origin after since, that the kernel is about to get. It says
// whether the kernel may keep them, and whether another client has grown the file under a reader. Then Backed must follow.
func (n *Inode) Report(a *origin.Attr, since cache.Stamp) (keep, grown bool) {
	v := a.Version()
	if file := n.pages.Load(); file != nil { // first, so that an open which is not counted below finds the new version
		file.Observe(v, since)
	}
	opens := n.Opens()
	read := n.Type == unix.S_IFREG && opens.HasReaders()
	n.amendReport(func(r *reported) {
		// A purge makes the kernel ignore the reply, and exec would then miss new rights.
		// And if the size is a local call's, a purge could wait for that call, or its byte undo the program's next.
		grown = read && v.Size > r.backed && (r.mode == 0 || r.sameRights(a)) && r.resizing == 0
		if !grown {
			r.backed = v.Size
		}
		r.doubt = r.doubt || r.mode != 0 && r.size != v.Size
		r.size, r.ctime, r.uid, r.gid, r.mode = v.Size, v.Ctime, a.Uid, a.Gid, a.Mode
	})
	return !opens.Uncached() && !n.belowRevoked(), grown
}

// Backed takes note that the kernel's pages hold no padding below a size.
func (n *Inode) Backed(size int64) {
	n.amendReport(func(r *reported) { r.backed = max(r.backed, min(size, r.size)) })
}

// BeginResize precedes a call that may change the file's size.
func (n *Inode) BeginResize() { n.amendReport(func(r *reported) { r.resizing++ }) }

// EndResize follows the note of the new size.
func (n *Inode) EndResize() { n.amendReport(func(r *reported) { r.resizing-- }) }

// Resized takes note of a size in a reply that the kernel never drops.
func (n *Inode) Resized(size int64) { n.amendReport(func(r *reported) { r.size = size }) }

// Grown takes note that the kernel will extend a file to at least the given size, as a write does.
func (n *Inode) Grown(size int64) {
	n.amendReport(func(r *reported) { r.size, r.backed = max(r.size, size), max(r.backed, size) })
}

// Emptied takes note that the kernel cuts the file and its pages to nothing, whatever else it hears.
func (n *Inode) Emptied() { n.amendReport(func(r *reported) { r.size, r.backed = 0, 0 }) }

// EndsAt takes note of where a READ has found the file to end, and reports whether the kernel was told of more.
func (n *Inode) EndsAt(size int64) (shrunk bool) {
	n.amendReport(func(r *reported) {
		shrunk = size < r.size
		if shrunk {
			r.doubt, r.outdated, r.backed = true, true, min(r.backed, size)
		}
	})
	return shrunk
}

// Outdate has the next attributes come from the server.
func (n *Inode) Outdate() { n.amendReport(func(r *reported) { r.outdated = true }) }

// Freshness returns how hard to ask the origin for the attributes, given what close-to-open
// would do, and whether nothing less than the server's will do. The caller must then ask.
func (n *Inode) Freshness(m Mode, usual origin.Freshness) (_ origin.Freshness, forced bool) {
	n.amendReport(func(r *reported) { forced, r.outdated = r.outdated, false })
	if forced {
		return usual.Forced(), true
	}
	return m.Freshness(usual), m.Exact()
}

// ReportedSize returns the size that the kernel was last told of.
func (n *Inode) ReportedSize() int64 { return n.lastReport().size }

// LatestCtime returns that of the latest state of the file which this node has seen.
func (n *Inode) LatestCtime() int64 {
	if file := n.pages.Load(); file != nil {
		return max(n.lastReport().ctime, file.Version().Ctime)
	}
	return n.lastReport().ctime
}

// Informed reports whether the kernel was last told of this state of the file.
func (n *Inode) Informed(a *origin.Attr) bool { return n.lastReport().ctime == a.Version().Ctime }

// SurelyInformed reports whether it has also taken the size.
func (n *Inode) SurelyInformed(a *origin.Attr) bool {
	r := n.lastReport()
	return r.ctime == a.Version().Ctime && !r.doubt
}

// Misinformed reports whether the kernel may act on old attributes after an open. Expiring
// them is not enough: mmap and sendfile never ask for the size, nor exec for the set-id bits.
func (n *Inode) Misinformed(a *origin.Attr, flags int) bool {
	r := n.lastReport()
	return !r.sameRights(a) || flags&unix.O_TRUNC == 0 && (r.doubt || r.size != int64(a.Size))
}

// Revalidated takes note of the file that an open has found. lookedUp says that the kernel has just repeated its lookup.
func (n *Inode) Revalidated(f *Opened, lookedUp bool) {
	var current bool
	n.amendReport(func(r *reported) {
		current = r.size == int64(f.Attr.Size) && r.ctime == f.Attr.Version().Ctime
		r.doubt = r.doubt && (!lookedUp || !current)
	})
	n.finder.Store(f.Who)
	n.LearnHandle(f.Handle)
	if !current {
		n.Expire()
	}
}

// Written follows a change by a program here, which may have made the origin clear the file's set-id bits.
func (n *Inode) Written() {
	if mode := n.lastReport().mode; mode == 0 || mode&(unix.S_ISUID|unix.S_ISGID) != 0 {
		n.Expire()
	}
}

// Expire makes the kernel ask for the attributes before it uses them again.
func (n *Inode) Expire() { n.table().Kernel.Expire(n.ID) }
