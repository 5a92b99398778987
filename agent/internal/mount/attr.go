package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// GetAttr is part of fuse.RawFileSystem.
func (fs *FS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.find(fusedev.Node(in.NodeId))
	if n == nil {
		return fuse.Status(unix.ESTALE)
	}
	if in.Flags()&fuse.FUSE_GETATTR_FH == 0 && fs.closing() {
		if who, err := caller(&in.InHeader); err != nil || fs.guardWay(&in.InHeader, who, in.NodeId) != nil {
			return fuse.EACCES
		}
	}
	if fs.sharedAttr(&in.InHeader, n, out) {
		return fuse.OK
	}
	mode := fs.modeOf(n)
	if in.Flags()&fuse.FUSE_GETATTR_FH != 0 {
		return fs.getOpenAttr(in, mode, out)
	}
	get := func(o *op) error {
		n.dirty.Store(false) // NFS sends the writes to learn the times
		freshness, _ := fs.freshness(n, mode, origin.Whole)
		since := cache.Now()
		a, err := o.stat(n, freshness)
		if err == nil {
			out.SetTimeout(fs.tell(o.call, n, &a, since, mode.lease(fs.Lease), &out.Attr))
		}
		return err
	}
	// The attributes of an open file need no right, so the caller's groups need not be read.
	if opener := fs.opener(n); opener != nil {
		return fs.as(forNames, opener, &in.InHeader, get)
	}
	return fs.asCaller(&in.InHeader, get)
}

// getOpenAttr serves a kernel that is about to read or seek, and wants the size.
func (fs *FS) getOpenAttr(in *fuse.GetAttrIn, mode mode, out *fuse.AttrOut) fuse.Status {
	var (
		file *cache.File
		view = cache.View{Keep: true}
	)
	status := fs.onHandle(forNames, &in.InHeader, in.Fh(), func(o *op, h held) error {
		freshness, forced := fs.freshness(o.node, mode, origin.Cached)
		dirty := o.node.dirty.Load() && !forced
		if dirty {
			freshness = origin.SizeOnly
		}
		since := cache.Now()
		a, err := h.file.Stat("", freshness)
		if err != nil {
			return err
		}
		resized := fs.toldSize(o.node) != int64(a.Size)
		// The times of a file with unsent writes are not final, so stat must not see them.
		if lease := fs.tell(o.call, o.node, &a, since, mode.lease(fs.Lease), &out.Attr); !dirty {
			out.SetTimeout(lease)
		}
		// A purge makes the kernel ignore this reply. If that has a new size, the kernel drops the pages itself.
		if file = h.cache; file != nil && mode.exact() && !resized {
			view = file.Open(a.Version(), since, false)
		}
		return nil
	})
	// Each read() is then like an open, but that we drop the pages for it.
	if status.Ok() && !view.Keep {
		if status = fs.status(fs.Outside.Purge(fs.Conn.Call(&in.InHeader), fusedev.Span{Node: fusedev.Node(in.NodeId)})); status.Ok() {
			file.Used(&view)
		}
	}
	return status
}

func (fs *FS) opener(n *node) *origin.Cred {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(n.opens) > 0 {
		return n.opens[0].who
	}
	return nil
}

const rightsAttrs = fuse.FATTR_MODE | fuse.FATTR_UID | fuse.FATTR_GID

// SetAttr is part of fuse.RawFileSystem.
func (fs *FS) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.asCaller(&in.InHeader, func(o *op) error {
		mode := fs.modeOf(o.node)
		// A file that was open for writing before its tree became immutable stays so.
		if _, byHandle := in.GetFh(); !byHandle {
			if err := mode.change(); err != nil {
				return err
			}
		}
		if in.Valid&rightsAttrs != 0 {
			o.callInOwn()
		}
		if in.Valid&fuse.FATTR_SIZE != 0 {
			defer o.node.resize()()
		}
		return o.reach(o.node, func(fd origin.FD) error {
			err := o.setAttr(fd, in)
			if fs.announce(o.node); err != nil {
				return err
			}
			if in.Valid&rightsAttrs != 0 {
				o.rightsChanged(fd)
			}
			since := cache.Now()
			a, err := fd.Stat("", origin.Whole)
			if err != nil {
				return err
			}
			fs.mu.Lock()
			o.node.told.size = int64(a.Size) // the kernel never drops this reply
			fs.mu.Unlock()
			out.SetTimeout(fs.tell(o.call, o.node, &a, since, mode.lease(fs.Lease), &out.Attr))
			return nil
		})
	})
}

func (o *op) setAttr(fd origin.FD, in *fuse.SetAttrIn) error {
	if size, ok := in.GetSize(); ok {
		if err := o.truncate(fd, in, int64(size)); err != nil {
			return err
		}
	}
	// Each of these gives -1, which changes nothing, if the request does not set it.
	uid, setUID := in.GetUID()
	gid, setGID := in.GetGID()
	if setUID || setGID {
		if err := unix.Fchownat(int(fd), "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH); err != nil {
			return err
		}
	}
	if mode, ok := in.GetMode(); ok {
		if err := unix.Chmod(fd.Path(), mode); err != nil {
			return err
		}
	}
	if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
		return nil
	}
	stamp := func(set, now uint32, sec uint64, nsec uint32) unix.Timespec {
		switch {
		case in.Valid&set == 0:
			return unix.Timespec{Nsec: unix.UTIME_OMIT}
		case in.Valid&now != 0: // which takes only the right to write, and the server's clock
			return unix.Timespec{Nsec: unix.UTIME_NOW}
		}
		return unix.Timespec{Sec: int64(sec), Nsec: int64(nsec)}
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, fd.Path(), []unix.Timespec{
		stamp(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		stamp(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
	}, 0)
}

func (o *op) truncate(fd origin.FD, in *fuse.SetAttrIn, size int64) error {
	if err := o.call.Err(); err != nil {
		return err // see Open
	}
	// Before and after: the pages are not to be trusted from the change until we have seen its version.
	file := o.fileOf(o.node)
	file.Retire()
	defer file.Retire()
	defer o.loseRun(o.node)
	id, byHandle := in.GetFh()
	if !byHandle {
		return unix.Truncate(fd.Path(), size)
	}
	h, err := o.holdOpen(handleID(id))
	if err != nil {
		return err
	}
	defer h.file.Drop()
	return unix.Ftruncate(int(h.file.FD), size)
}

// Access is part of fuse.RawFileSystem. The kernel sends it for access and chdir.
func (fs *FS) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	shared := func(who *origin.Cred) (fuse.Status, bool) {
		return fuse.OK, in.Mask&unix.W_OK == 0 && fs.about(&in.InHeader, who, catalog.Subject{Topic: catalog.Access, Rights: in.Mask}) != nil
	}
	return fs.sharedOr(&in.InHeader, shared, func(o *op) error {
		mode := fs.modeOf(o.node)
		if err := mode.change(); err != nil && in.Mask&unix.W_OK != 0 {
			return err
		}
		return o.reach(o.node, func(fd origin.FD) error {
			// NFS keeps its verdicts for as long as it believes the file to be unchanged.
			if freshness := mode.freshness(origin.Cached); freshness != origin.Cached {
				if _, err := fd.Stat("", freshness); err != nil {
					return err
				}
			}
			return fd.Access(in.Mask)
		})
	})
}

// Readlink is part of fuse.RawFileSystem.
func (fs *FS) Readlink(_ <-chan struct{}, h *fuse.InHeader) (target []byte, status fuse.Status) {
	shared := func(who *origin.Cred) (fuse.Status, bool) {
		k := fs.about(h, who, catalog.Subject{Topic: catalog.Link})
		if k == nil || k.Sticky && k.Attr.UID != h.Uid { // see guardPlanted
			return 0, false
		}
		target = k.Text
		return fuse.OK, true
	}
	status = fs.sharedOr(h, shared, func(o *op) error {
		return o.reachLink(func(fd origin.FD) error {
			a, err := fd.Stat("", origin.Identity)
			if err == nil {
				err = o.guardPlantedNode(o.node, &a)
			}
			if err == nil {
				target, err = fd.Readlink()
			}
			return err
		})
	})
	return target, status
}

// StatFs is part of fuse.RawFileSystem.
func (fs *FS) StatFs(_ <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	fs.askers.add(h)
	return fs.onNode(h, func(fd origin.FD) error {
		var s unix.Statfs_t
		err := origin.Retry(func() error { return unix.Fstatfs(int(fd), &s) })
		*out = fuse.StatfsOut{
			Blocks: s.Blocks, Bfree: s.Bfree, Bavail: s.Bavail, Files: s.Files, Ffree: s.Ffree,
			Bsize: uint32(s.Bsize), Frsize: uint32(s.Frsize), NameLen: uint32(s.Namelen),
		}
		return err
	})
}

// onNode runs do as the caller, with a descriptor of the request's node.
func (fs *FS) onNode(h *fuse.InHeader, do func(origin.FD) error) fuse.Status {
	return fs.asCaller(h, func(o *op) error { return o.reach(o.node, do) })
}
