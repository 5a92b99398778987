package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func (fs *FS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.serve(&in.InHeader, func(r *request) error {
		n, byHandle := r.inode, in.Flags()&fuse.FUSE_GETATTR_FH != 0
		if !byHandle && fs.Inodes.Revoking() && r.identify() != nil {
			return unix.EACCES
		}
		if byHandle {
			return r.getOpenAttr(in.Fh(), out)
		}
		if r.attrShared(out) {
			return nil
		}
		// The attributes of an open file need no right, so the caller's groups need not be read.
		r.who = n.Opens().Opener()
		if r.who == nil {
			if err := r.identify(); err != nil {
				return err
			}
		}
		return r.onOrigin(func() error {
			openfile.SetDirty(n, false) // NFS sends the writes to learn the times
			freshness, _ := n.Freshness(n.Mode(), origin.Whole)
			since := cache.Now()
			a, err := n.Stat(r.thread, freshness)
			if err == nil {
				r.replyAttr(&a, since, out)
			}
			return err
		})
	})
}

// getOpenAttr serves a kernel that is about to read or seek, and wants the size.
func (r *request) getOpenAttr(id uint64, out *fuse.AttrOut) error {
	n, mode, view := r.inode, r.inode.Mode(), cache.View{Keep: true}
	open, err := r.Files.Get(id)
	direct := err == nil && open.DirectReader() && !mode.Immutable()
	if !direct && r.attrShared(out) {
		return nil
	}
	file, err := r.hold(id)
	if err != nil {
		return err
	}
	defer file.Drop()
	r.who = file.Who
	err = r.onOrigin(func() error {
		freshness, forced := n.Freshness(mode, origin.Cached)
		if direct {
			freshness, forced = freshness.Forced(), true
		}
		dirty := file.Dirty() && !forced
		if dirty {
			freshness = origin.SizeOnly
		}
		since := cache.Now()
		a, err := file.At.Stat("", freshness)
		if err != nil {
			return err
		}
		resized := n.ReportedSize() != int64(a.Size)
		r.replyAttr(&a, since, out)
		if dirty { // the times of a file with unsent writes are not final, so stat must not see them
			out.SetTimeout(0)
		}
		// A purge makes the kernel ignore this reply. If that has a new size, the kernel drops the pages itself.
		if file.Pages != nil && mode.Exact() && !resized {
			view = file.Pages.Open(a.Version(), since, false)
		}
		return nil
	})
	if err != nil || view.Keep {
		return err
	}
	// Each read() is then like an open, but that we drop the pages for it.
	if err := r.purge(); err != nil {
		return err
	}
	file.Pages.Used(&view)
	return nil
}

// replyAttr answers with attributes of the request's inode, which were asked of the origin after since.
func (r *request) replyAttr(a *origin.Attr, since cache.Stamp, out *fuse.AttrOut) {
	if r.report(r.inode, a, since, &out.Attr) {
		out.SetTimeout(r.inode.Mode().Timeout(r.Inodes.Timeout))
	}
}

// report fills in an inode's attributes for the kernel, and says whether that may keep them.
func (r *request) report(n *inode.Inode, a *origin.Attr, since cache.Stamp, out *fuse.Attr) (keep bool) {
	keep, grown := n.Report(a, since)
	if grown {
		fs, call, size := r.FS, r.call, int64(a.Size)
		call.Before(func() { fs.extend(call, n, size) })
	}
	*out = fuse.Attr{
		Ino: n.Number, Size: a.Size, Blocks: a.Blocks, Blksize: a.Blksize,
		Mode: uint32(a.Mode), Nlink: a.Nlink, Owner: fuse.Owner{Uid: a.Uid, Gid: a.Gid},
		Rdev:  uint32(unix.Mkdev(a.Rdev_major, a.Rdev_minor)),
		Atime: uint64(a.Atime.Sec), Atimensec: a.Atime.Nsec,
		Mtime: uint64(a.Mtime.Sec), Mtimensec: a.Mtime.Nsec,
		Ctime: uint64(a.Ctime.Sec), Ctimensec: a.Ctime.Nsec,
	}
	return keep
}

// extend gives the kernel the size to which another client has grown a file. Left to itself, the kernel would take
// the size first and drop the pages afterwards, and in between a reader would get the old last page's padding as data.
// After a purge it ignores the reply that is due, so the size has to go along with the purge.
func (fs *FS) extend(call *fusedev.Call, n *inode.Inode, size int64) {
	var last [1]byte
	readers := openfile.Readers(n)
	for _, file := range readers[:min(len(readers), 3)] { // one may be closed just now
		got, err := openfile.Direct{File: file}.ReadAt(call, last[:], size-1, 1)
		if err != nil {
			continue
		}
		if got == 0 {
			break // it has shrunk again
		}
		if fs.Outside.Purge(call, fusedev.Span{Node: n.ID, Size: size, Last: last[0]}) != nil {
			return // nobody waits for the reply any more
		}
		if n.Writing() { // a program here may have written that very byte meanwhile
			_ = fs.Outside.Purge(call, fusedev.Span{Node: n.ID, Offset: size - 1})
		}
		break
	}
	n.Backed(size)
}

// Access is sent for access and chdir.
func (fs *FS) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	return fs.forCaller(&in.InHeader, func(r *request) error {
		mode := r.inode.Mode()
		if in.Mask&unix.W_OK == 0 && r.askShared(catalog.Subject{Topic: catalog.Access, Rights: in.Mask}) != nil {
			return nil
		}
		if err := mode.MayChange(); err != nil && in.Mask&unix.W_OK != 0 {
			return err
		}
		return r.withDescriptor(func(fd origin.FD) error {
			// NFS keeps its verdicts for as long as it believes the file to be unchanged.
			if freshness := mode.Freshness(origin.Cached); freshness != origin.Cached {
				if _, err := fd.Stat("", freshness); err != nil {
					return err
				}
			}
			return fd.Access(in.Mask)
		})
	})
}

func (fs *FS) Readlink(_ <-chan struct{}, h *fuse.InHeader) (target []byte, _ fuse.Status) {
	status := fs.forCaller(h, func(r *request) error {
		if k := r.askShared(catalog.Subject{Topic: catalog.Link}); k != nil && (!k.Sticky || k.Attr.UID == h.Uid) { // see checkSticky
			target = k.Text
			return nil
		}
		read := func(fd origin.FD) error {
			a, err := fd.Stat("", origin.Identity)
			if err == nil {
				err = r.checkSticky(&a)
			}
			if err == nil {
				target, err = fd.Readlink()
			}
			return err
		}
		return r.onOrigin(func() error { return fs.retries.ReachLink(r.forRetry(), r.inode, read) })
	})
	return target, status
}

func (fs *FS) StatFs(_ <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return fs.forCaller(h, func(r *request) error {
		fs.statfs.add(r.caller(), r.inode.ID)
		return r.withDescriptor(func(fd origin.FD) error {
			s, err := fd.Statfs()
			*out = fuse.StatfsOut{
				Blocks: s.Blocks, Bfree: s.Bfree, Bavail: s.Bavail, Files: s.Files, Ffree: s.Ffree,
				Bsize: uint32(s.Bsize), Frsize: uint32(s.Frsize), NameLen: uint32(s.Namelen),
			}
			return err
		})
	})
}
