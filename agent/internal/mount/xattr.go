package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// GetXAttr serves ACLs too, which travel as extended attributes.
func (fs *FS) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, name string, into []byte) (uint32, fuse.Status) {
	var size int
	status := fs.forCaller(h, func(r *request) error {
		switch k := r.askShared(catalog.Subject{Topic: catalog.XAttr, XAttr: name}); {
		case k != nil && len(into) > 0 && len(into) < len(k.Text):
			return unix.ERANGE
		case k != nil:
			copy(into, k.Text)
			size = len(k.Text)
			return k.NoXAttr.Err()
		}
		return r.withDescriptor(func(fd origin.FD) (err error) {
			size, err = unix.Getxattr(fd.Path(), name, into)
			return err
		})
	})
	return uint32(max(size, 0)), status
}

func (fs *FS) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, into []byte) (uint32, fuse.Status) {
	var size int
	status := fs.forCaller(h, func(r *request) error {
		return r.withDescriptor(func(fd origin.FD) (err error) {
			size, err = unix.Listxattr(fd.Path(), into)
			return err
		})
	})
	return uint32(max(size, 0)), status
}

func (fs *FS) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.changeXAttr(&in.InHeader, name, in.Flags&unix.XATTR_CREATE == 0, func(path string) error {
		return unix.Setxattr(path, name, value, int(in.Flags))
	})
}

func (fs *FS) RemoveXAttr(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.changeXAttr(h, name, false, func(path string) error { return unix.Removexattr(path, name) })
}

func (fs *FS) changeXAttr(h *fuse.InHeader, name string, repeatable bool, change func(path string) error) fuse.Status {
	return fs.asCaller(h, func(r *request) error {
		n, rights := r.inode, name == origin.PosixACL || name == origin.NFS4ACL
		if err := n.Mode().MayChange(); err != nil {
			return err
		}
		if rights {
			fs.Files.PinDependents(r.thread, n)
		}
		return r.reach(func(fd origin.FD) error {
			if !repeatable {
				r.call.Commit(fusedev.Note{})
			}
			err := change(fd.Path())
			n.Announce()
			if err == nil && rights {
				n.Expire() // the mode has changed with it
				n.RightsChanged(fd)
			}
			return err
		})
	})
}
