package mount

import (
	"cmp"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// None of these calls may be done twice, so each commits just before it acts. See repeat.go.

// Mkdir is part of fuse.RawFileSystem.
func (fs *FS) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.makeNode(&in.InHeader, name, unix.S_IFDIR, in.Umask, out, func(dir int) error { return unix.Mkdirat(dir, name, in.Mode) })
}

// Mknod is part of fuse.RawFileSystem.
func (fs *FS) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.makeNode(&in.InHeader, name, in.Mode&unix.S_IFMT, in.Umask, out, func(dir int) error { return unix.Mknodat(dir, name, in.Mode, int(in.Rdev)) })
}

// Symlink is part of fuse.RawFileSystem.
func (fs *FS) Symlink(_ <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.makeNode(h, name, unix.S_IFLNK, 0, out, func(dir int) error { return unix.Symlinkat(target, dir, name) })
}

func (fs *FS) makeNode(h *fuse.InHeader, name string, kind, umask uint32, out *fuse.EntryOut, create func(dir int) error) fuse.Status {
	return fs.asCaller(h, func(o *op) error {
		return o.addName(name, true, o.newAndOwn(kind), out, func(dir origin.FD) error {
			return o.thread.WithUmask(umask, func() error { return create(int(dir)) })
		})
	})
}

// Link is part of fuse.RawFileSystem.
func (fs *FS) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.sharedOr(&in.InHeader, fs.guardSecond(&in.InHeader, in.Oldnodeid), func(o *op) error {
		source := fs.find(fusedev.Node(in.Oldnodeid))
		if source == nil {
			return errRetry
		}
		// A new name would change the file's ctime, and be a way to write to it.
		if fs.modeOf(source).change() != nil {
			return cmp.Or(fs.mayChange(place{o.node.id, name}), error(unix.EXDEV))
		}
		defer fs.announce(source)
		return o.reach(source, func(fd origin.FD) error {
			return o.addName(name, false, source.is, out, func(dir origin.FD) error {
				return unix.Linkat(unix.AT_FDCWD, fd.Path(), int(dir), name, unix.AT_SYMLINK_FOLLOW)
			})
		})
	})
}

func (o *op) addName(name string, created bool, ours func(*origin.Attr) bool, out *fuse.EntryOut, add func(dir origin.FD) error) error {
	if err := o.mayChange(place{o.node.id, name}); err != nil {
		return err
	}
	return o.inDirectory(o.node, func(dir origin.FD) error {
		_, err := o.makeOnce(dir, name, ours, func() error { return add(dir) })
		if o.announce(o.node); err != nil {
			return err
		}
		s, err := o.look(dir, place{o.node.id, name}, origin.Cached)
		if err != nil {
			return err
		}
		s.created = created
		n, err := o.enter(dir, &s, out)
		if err == nil && created {
			o.noteMade(n)
		}
		return err
	})
}

// Unlink is part of fuse.RawFileSystem.
func (fs *FS) Unlink(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.remove(h, name, 0)
}

// Rmdir is part of fuse.RawFileSystem.
func (fs *FS) Rmdir(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.remove(h, name, unix.AT_REMOVEDIR)
}

func (fs *FS) remove(h *fuse.InHeader, name string, flags int) fuse.Status {
	at := place{fusedev.Node(h.NodeId), name}
	fs.awaitRemovable(fs.Conn.Call(h), at)
	return fs.asCaller(h, func(o *op) error {
		if err := fs.mayChange(at); err != nil {
			return err
		}
		o.callInAt(at)
		return o.inDirectory(o.node, func(dir origin.FD) error {
			defer fs.announce(o.node)
			_, err := o.removeOnce(dir, name, func() error { return unix.Unlinkat(int(dir), name, flags) })
			if err == nil {
				fs.vacate(at, nil)
			}
			return err
		})
	})
}

// vacate detaches the directory that was at a place, unless it is the given one.
func (fs *FS) vacate(at place, except *node) {
	if n := fs.named(at); n != nil && n.isDir() && n != except {
		fs.detach(n)
	}
}

// Rename is part of fuse.RawFileSystem.
func (fs *FS) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	from, to := place{fusedev.Node(in.NodeId), oldName}, place{fusedev.Node(in.Newdir), newName}
	flags := uint(0)
	// In a plain RENAME the field is not there: go-fuse leaves the start of the name in it.
	const opRename2 = 45
	if in.Opcode == opRename2 {
		flags = uint(in.Flags)
	}
	fs.awaitRemovable(fs.Conn.Call(&in.InHeader), to)
	return fs.sharedOr(&in.InHeader, fs.guardSecond(&in.InHeader, in.Newdir), func(o *op) error {
		if err := fs.mayChange(from, to); err != nil {
			return err
		}
		o.callInAt(to)
		newParent := fs.find(to.parent)
		return o.inDirectory(o.node, func(oldDir origin.FD) error {
			return o.inDirectory(newParent, func(newDir origin.FD) error {
				moved := o.at(oldDir, from)
				var swapped *node
				if flags&unix.RENAME_EXCHANGE != 0 {
					swapped = o.at(newDir, to)
				}
				if _, repeated := o.call.Repeated(); newParent != o.node && !repeated {
					there := moved != nil && o.mustLoseLease(moved, newParent, newDir)
					back := swapped != nil && o.mustLoseLease(swapped, o.node, oldDir)
					if there || back {
						return errRetry
					}
				}
				defer fs.announceAll(from.parent, to.parent)
				before, err := o.removeOnce(oldDir, oldName, func() error { return unix.Renameat2(int(oldDir), oldName, int(newDir), newName, flags) })
				if err != nil {
					return err
				}
				if before {
					if moved, swapped = o.at(newDir, to), nil; flags&unix.RENAME_EXCHANGE != 0 {
						swapped = o.at(oldDir, from)
					}
				}
				fs.move(swapped, to, from)
				fs.vacate(to, moved)
				fs.move(moved, from, to)
				return nil
			})
		})
	})
}

// identify returns which file a name in the op's file system has. Of the attributes, only the type and the number hold.
func (o *op) identify(dir origin.FD, name string) (s sighting, err error) {
	if s.attr, err = dir.Stat(name, origin.Identity); err == nil && s.attr.Device() == o.node.system.device {
		s.handle = o.node.system.handle(dir, name)
	}
	return s, err
}

// at returns the node of a name, or nil.
func (o *op) at(dir origin.FD, at place) *node {
	s, err := o.identify(dir, at.name)
	if s.at = at; err != nil {
		return nil
	}
	return o.known(&s)
}

func (fs *FS) move(n *node, from, to place) {
	if n != nil && n != fs.root {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		fs.settle(n, to, from)
	}
}
