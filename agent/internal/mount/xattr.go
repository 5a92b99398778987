package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// GetXAttr is part of fuse.RawFileSystem. ACLs travel as extended attributes too.
func (fs *FS) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, name string, into []byte) (uint32, fuse.Status) {
	var size int
	shared := func(who *origin.Cred) (fuse.Status, bool) {
		k := fs.about(h, who, catalog.Subject{Topic: catalog.XAttr, XAttr: name})
		if k == nil {
			return 0, false
		}
		var err error
		size, err = sharedXAttr(k, into)
		return fs.status(err), true
	}
	status := fs.sharedOr(h, shared, func(o *op) error {
		return o.reach(o.node, func(fd origin.FD) (err error) {
			size, err = unix.Getxattr(fd.Path(), name, into)
			return err
		})
	})
	return uint32(max(size, 0)), status
}

// ListXAttr is part of fuse.RawFileSystem.
func (fs *FS) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, into []byte) (uint32, fuse.Status) {
	var size int
	status := fs.onNode(h, func(fd origin.FD) (err error) {
		size, err = unix.Listxattr(fd.Path(), into)
		return err
	})
	return uint32(max(size, 0)), status
}

// SetXAttr is part of fuse.RawFileSystem.
func (fs *FS) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.changeXAttr(&in.InHeader, name, in.Flags&unix.XATTR_CREATE == 0, func(path string) error {
		return unix.Setxattr(path, name, value, int(in.Flags))
	})
}

// RemoveXAttr is part of fuse.RawFileSystem.
func (fs *FS) RemoveXAttr(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.changeXAttr(h, name, false, func(path string) error { return unix.Removexattr(path, name) })
}

func (fs *FS) changeXAttr(h *fuse.InHeader, name string, repeatable bool, change func(path string) error) fuse.Status {
	return fs.asCaller(h, func(o *op) error {
		if err := fs.modeOf(o.node).change(); err != nil {
			return err
		}
		rights := name == origin.PosixACL || name == origin.NFS4ACL
		if rights {
			o.callInOwn()
		}
		return o.reach(o.node, func(fd origin.FD) error {
			if !repeatable {
				o.call.Commit(fusedev.Note{})
			}
			err := change(fd.Path())
			if fs.announce(o.node); err == nil && rights {
				fs.Conn.Expire(o.node.id) // the mode has changed with it
				o.rightsChanged(fd)
			}
			return err
		})
	})
}
