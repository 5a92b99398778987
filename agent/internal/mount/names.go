package mount

import (
	"cmp"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/once"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// None of these calls may be done twice, so each acts through package once.

func (fs *FS) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.makeInode(&in.InHeader, name, unix.S_IFDIR, in.Umask, out, func(dir int) error { return unix.Mkdirat(dir, name, in.Mode) })
}

func (fs *FS) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.makeInode(&in.InHeader, name, in.Mode&unix.S_IFMT, in.Umask, out, func(dir int) error { return unix.Mknodat(dir, name, in.Mode, int(in.Rdev)) })
}

func (fs *FS) Symlink(_ <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.makeInode(h, name, unix.S_IFLNK, 0, out, func(dir int) error { return unix.Symlinkat(target, dir, name) })
}

func (fs *FS) makeInode(h *fuse.InHeader, name string, kind, umask uint32, out *fuse.EntryOut, create func(dir int) error) fuse.Status {
	return fs.asCaller(h, func(r *request) error {
		return r.addName(name, true, once.NewOf(h.Uid, kind), out, func(dir origin.FD) error {
			return r.thread.WithUmask(umask, func() error { return create(int(dir)) })
		})
	})
}

func (fs *FS) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.forCaller(&in.InHeader, func(r *request) error {
		source, err := r.secondInode(in.Oldnodeid)
		if err != nil {
			return err
		}
		// A new name would change the file's ctime, and be a way to write to it.
		if source.Mode().MayChange() != nil {
			return cmp.Or(r.inode.MayChange(name), error(unix.EXDEV))
		}
		defer source.Announce()
		return r.onOrigin(func() error {
			return source.Reach(r.thread, func(fd origin.FD) error {
				return r.addName(name, false, source.MayHave, out, func(dir origin.FD) error {
					return unix.Linkat(unix.AT_FDCWD, fd.Path(), int(dir), name, unix.AT_SYMLINK_FOLLOW)
				})
			})
		})
	})
}

// secondInode returns the other one that a request names, if the caller has had the right to reach it.
func (r *request) secondInode(id uint64) (*inode.Inode, error) {
	n := r.Inodes.Get(inode.ID(id))
	if n == nil {
		return nil, inode.ErrStale
	}
	return n, r.checkWay(n)
}

func (r *request) addName(name string, created bool, ours func(*origin.Attr) bool, out *fuse.EntryOut, add func(dir origin.FD) error) error {
	if err := r.inode.MayChange(name); err != nil {
		return err
	}
	return r.inDirectory(func(dir origin.FD) error {
		_, err := r.contested.Make(r.call, dir, r.inode.Child(name), ours, func() error { return add(dir) })
		r.inode.Announce()
		if err != nil {
			return err
		}
		found, err := r.inode.Look(dir, name, origin.Cached)
		if err != nil {
			return err
		}
		found.Created = created
		n, err := r.enter(dir, &found, out)
		if err == nil && created {
			n.MarkMadeHere()
		}
		return err
	})
}

func (fs *FS) Unlink(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.remove(h, name, 0)
}

func (fs *FS) Rmdir(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.remove(h, name, unix.AT_REMOVEDIR)
}

func (fs *FS) remove(h *fuse.InHeader, base string, flags int) fuse.Status {
	return fs.forCaller(h, func(r *request) error {
		name := r.inode.Child(base)
		r.awaitRemovable(name)
		if err := r.inode.MayChange(base); err != nil {
			return err
		}
		return r.onOrigin(func() error {
			openfile.Pin(r.thread, fs.Inodes.Named(name))
			return r.inDirectory(func(dir origin.FD) error {
				defer r.inode.Announce()
				_, err := once.Remove(r.call, r.inode, dir, base, func() error { return unix.Unlinkat(int(dir), base, flags) })
				if err == nil {
					fs.vacate(name, nil)
				}
				return err
			})
		})
	})
}

// vacate takes note that the directory which had a name is gone, unless it is the given one.
func (fs *FS) vacate(name inode.Name, except *inode.Inode) {
	if n := fs.Inodes.Named(name); n != nil && n.IsDir() && n != except {
		n.MarkStale()
	}
}

// side is the old or the new name of a rename.
type side struct {
	dir  *inode.Inode
	fd   origin.FD
	base string
}

func (s side) name() inode.Name    { return s.dir.Child(s.base) }
func (s side) inode() *inode.Inode { return s.dir.At(s.fd, s.base) }

func (fs *FS) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	flags := uint(0)
	// In a plain RENAME the field is not there: go-fuse leaves the start of the name in it.
	const opRename2 = 45
	if in.Opcode == opRename2 {
		flags = uint(in.Flags)
	}
	return fs.forCaller(&in.InHeader, func(r *request) error {
		newDir, err := r.secondInode(in.Newdir)
		if err != nil {
			return err
		}
		r.awaitRemovable(newDir.Child(newName))
		if err := cmp.Or(r.inode.MayChange(oldName), newDir.MayChange(newName)); err != nil {
			return err
		}
		return r.onOrigin(func() error {
			openfile.Pin(r.thread, fs.Inodes.Named(newDir.Child(newName)))
			return r.inDirectory(func(oldFD origin.FD) error {
				return newDir.InDirectory(r.thread, func(newFD origin.FD) error {
					return r.rename(side{r.inode, oldFD, oldName}, side{newDir, newFD, newName}, flags)
				})
			})
		})
	})
}

func (r *request) rename(from, to side, flags uint) error {
	// moving returns the inodes that go from a to b, and back.
	moving := func(a, b side) (there, back *inode.Inode) {
		if flags&unix.RENAME_EXCHANGE == 0 {
			return a.inode(), nil
		}
		return a.inode(), b.inode()
	}
	moved, swapped := moving(from, to)
	if _, repeated := r.call.Repeated(); to.dir != from.dir && !repeated {
		there, back := moved.AwaitsExpiry(to.dir, to.fd), swapped.AwaitsExpiry(from.dir, from.fd)
		if there || back {
			return inode.ErrStale
		}
	}
	defer from.dir.Announce()
	defer to.dir.Announce()
	before, err := once.Remove(r.call, from.dir, from.fd, from.base, func() error {
		return unix.Renameat2(int(from.fd), from.base, int(to.fd), to.base, flags)
	})
	if err != nil {
		return err
	}
	if before {
		moved, swapped = moving(to, from)
	}
	swapped.Move(to.name(), from.name())
	r.vacate(to.name(), moved)
	moved.Move(from.name(), to.name())
	return nil
}
