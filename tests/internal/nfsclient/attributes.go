package nfsclient

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh/tests/internal/nfs3"
)

func fuseAttr(a nfs3.Attr) fuse.Attr {
	return fuse.Attr{
		Ino: a.Inode, Mode: a.Mode, Nlink: a.Nlink, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID},
		Size: a.Size, Blocks: (a.Used + 511) / 512, Blksize: nfs3.MaxIO,
		Atime: uint64(a.Atime.Sec), Atimensec: a.Atime.Nsec,
		Mtime: uint64(a.Mtime.Sec), Mtimensec: a.Mtime.Nsec,
		Ctime: uint64(a.Ctime.Sec), Ctimensec: a.Ctime.Nsec,
	}
}

func attrReply(a nfs3.Attr, err error, out *fuse.AttrOut) fuse.Status {
	out.Attr = fuseAttr(a)
	out.SetTimeout(attrTimeout)
	return status(err)
}

// GetAttr always asks the server: the attribute cache is the kernel's.
func (fs *fileSystem) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.inodes.get(in.NodeId)
	n.writes.drain()
	a, err := fs.caller(cancel, &in.InHeader).Getattr(n.handle)
	return attrReply(a, err, out)
}

func (fs *fileSystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := fs.inodes.get(in.NodeId)
	n.writes.drain()
	a, err := fs.caller(cancel, &in.InHeader).Setattr(n.handle, changeOf(in))
	if err == nil {
		n.writes.sawSize(a.Size)
	}
	return attrReply(a, err, out)
}

func changeOf(in *fuse.SetAttrIn) (c nfs3.Change) {
	if mode, ok := in.GetMode(); ok {
		c.Mode = &mode
	}
	if uid, ok := in.GetUID(); ok {
		c.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		c.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		c.Size = &size
	}
	if in.Valid&fuse.FATTR_ATIME != 0 {
		c.Atime = &nfs3.Timestamp{Now: in.Valid&fuse.FATTR_ATIME_NOW != 0, At: nfs3.Time{Sec: uint32(in.Atime), Nsec: in.Atimensec}}
	}
	if in.Valid&fuse.FATTR_MTIME != 0 {
		c.Mtime = &nfs3.Timestamp{Now: in.Valid&fuse.FATTR_MTIME_NOW != 0, At: nfs3.Time{Sec: uint32(in.Mtime), Nsec: in.Mtimensec}}
	}
	return c
}

func (fs *fileSystem) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := fs.caller(cancel, in).Readlink(fs.inodes.get(in.NodeId).handle)
	return []byte(target), status(err)
}

func (fs *fileSystem) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const unit = 4096
	s, err := fs.caller(cancel, in).Fsstat(fs.inodes.get(in.NodeId).handle)
	*out = fuse.StatfsOut{
		Bsize: unit, Frsize: unit, NameLen: 255, Files: s.Files, Ffree: s.FreeFiles,
		Blocks: s.Bytes / unit, Bfree: s.FreeBytes / unit, Bavail: s.AvailableBytes / unit,
	}
	return status(err)
}
