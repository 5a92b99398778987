package mount

import (
	"context"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// told is what the kernel was last told of a node.
type told struct {
	size int64
	// backed is the size up to which its pages hold the file's bytes. Beyond that, the last one may be padded with zeros.
	backed   int64
	ctime    int64
	uid, gid uint32
	mode     uint16 // 0 if this worker has told it nothing
	// doubt says that the kernel may have another size: it drops attributes that race with others.
	doubt bool
	// outdated says that the next attributes must be the server's, not those that the origin remembers.
	outdated bool
}

// tell fills in attributes for the kernel, and returns how much of a lease they get.
func (fs *FS) tell(call *fusedev.Call, n *node, a *origin.Attr, since cache.Stamp, lease time.Duration, out *fuse.Attr) time.Duration {
	v := a.Version()
	fs.mu.Lock()
	file := n.file
	fs.mu.Unlock()
	if file != nil { // first, so that an open which is not counted below finds the new version
		file.Observe(v, since)
	}
	fs.mu.Lock()
	t := &n.told
	sameRights := t.mode == 0 || t.mode == a.Mode && t.uid == a.Uid && t.gid == a.Gid
	// A purge makes the kernel ignore the reply, and exec would then miss new rights.
	// And if the size is a local call's, a purge could wait for that call, or its byte undo the program's next.
	if v.Size > t.backed && n.kind == unix.S_IFREG && sameRights && n.resizing.Load() == 0 && n.hasReaders() {
		call.Before(func() { fs.extend(call, n, v.Size) })
	} else {
		t.backed = v.Size
	}
	t.doubt = t.doubt || t.mode != 0 && t.size != v.Size
	t.size, t.ctime, t.uid, t.gid, t.mode = v.Size, v.Ctime, a.Uid, a.Gid, a.Mode
	if n.strictOpens > 0 || fs.belowClosing(n) {
		lease = 0
	}
	fs.mu.Unlock()
	*out = fuse.Attr{
		Ino: n.number, Size: a.Size, Blocks: a.Blocks, Blksize: a.Blksize,
		Mode: uint32(a.Mode), Nlink: a.Nlink, Owner: fuse.Owner{Uid: a.Uid, Gid: a.Gid},
		Rdev:  uint32(unix.Mkdev(a.Rdev_major, a.Rdev_minor)),
		Atime: uint64(a.Atime.Sec), Atimensec: a.Atime.Nsec,
		Mtime: uint64(a.Mtime.Sec), Mtimensec: a.Mtime.Nsec,
		Ctime: uint64(a.Ctime.Sec), Ctimensec: a.Ctime.Nsec,
	}
	return lease
}

// extend gives the kernel the size to which another client has grown a file. Left to itself, the kernel would take
// the size first and drop the pages afterwards, and in between a reader would get the old last page's padding as data.
// After a purge it ignores the reply that is due, so the size has to go along with the purge.
func (fs *FS) extend(call *fusedev.Call, n *node, size int64) {
	fs.mu.Lock()
	readers := slices.DeleteFunc(slices.Concat(n.opens, fs.loans[n]), (*handle).bypassesCache)
	fs.mu.Unlock()
	var last [1]byte
	for _, h := range readers[:min(len(readers), 3)] { // one may be closed just now
		if got, err := (reader{fs, h, true}).ReadAt(call, last[:], size-1, 1); err != nil {
			continue
		} else if got == 0 {
			break // it has shrunk again
		}
		if fs.Outside.Purge(call, fusedev.Span{Node: n.id, Size: size, Last: last[0]}) != nil {
			return // nobody waits for the reply any more
		}
		if h.cache.Writing() { // a program here may have written that very byte meanwhile
			_ = fs.Outside.Purge(call, fusedev.Span{Node: n.id, Offset: size - 1})
		}
		break
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.told.backed = max(n.told.backed, min(size, n.told.size))
}

// resize precedes a call that may change a node's size. What it returns must follow the note of the new size.
func (n *node) resize() (done func()) {
	n.resizing.Add(1)
	return func() { n.resizing.Add(-1) }
}

// grown takes note that the kernel will extend a file to at least the given size, as a write does.
func (fs *FS) grown(n *node, size int64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.told.size, n.told.backed = max(n.told.size, size), max(n.told.backed, size)
}

// truncated takes note of a size that the kernel takes whatever else it hears, and to which it cuts its pages.
func (fs *FS) truncated(n *node, size int64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.told.size, n.told.backed = size, size
}

// shortened follows a READ that has ended at size. The kernel takes the file to end there, unless
// other attributes have come in between. Then the padding of the last page would pass for data.
// And what a direct read has not got, it looks for in the pages.
func (fs *FS) shortened(call *fusedev.Call, h *handle, size int64, direct bool) {
	n := h.node
	fs.mu.Lock()
	shrunk := size < n.told.size
	if shrunk {
		n.told.doubt, n.told.outdated, n.told.backed = true, true, min(n.told.backed, size)
	}
	fs.mu.Unlock()
	if !shrunk {
		return
	}
	h.cache.Retire()
	purge := func() {
		_ = fs.Outside.Purge(context.Background(), fusedev.Span{Node: n.id, Offset: pageStart(size)}) // fails only if the mount is gone
	}
	if direct {
		call.Before(purge)
	} else { // it waits for this READ's pages
		call.After(func(bool) { go purge() })
	}
}

// freshness returns how hard to ask the origin for a node's attributes, given what close-to-open would do.
func (fs *FS) freshness(n *node, m mode, usual origin.Freshness) (_ origin.Freshness, forced bool) {
	fs.mu.Lock()
	forced, n.told.outdated = n.told.outdated, false
	fs.mu.Unlock()
	if forced {
		return usual.Forced(), true
	}
	return m.freshness(usual), m.exact()
}

// contentsChanged follows a change by a program here, which may have made the origin clear the file's set-id bits.
func (fs *FS) contentsChanged(n *node) {
	fs.mu.Lock()
	mode := n.told.mode
	fs.mu.Unlock()
	if mode == 0 || mode&(unix.S_ISUID|unix.S_ISGID) != 0 {
		fs.Conn.Expire(n.id)
	}
}
