package inode

import (
	"errors"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	// PassedFlags go to the origin as they are. O_SYNC comes with each write.
	PassedFlags = unix.O_ACCMODE | unix.O_APPEND | unix.O_DIRECT | unix.O_NOATIME
	// OpenForExec is the kernel's __FMODE_EXEC.
	OpenForExec = 0x20
	// maxSearched bounds the entries among which a renamed file is sought.
	maxSearched = 16384
)

// Opened is a file that the origin has opened for the caller, which both
// authorises the caller and revalidates the attributes.
type Opened struct {
	Found
	*origin.Descriptor
	// Who is the user whose rights the reads need.
	Who *origin.Cred
}

// Close gives the file up. f may be nil.
func (f *Opened) Close() {
	if f != nil {
		f.Drop()
	}
}

// Opened describes a file that was opened after since. It takes over fd, also if it fails.
func (fs *FileSystem) Opened(fd origin.FD, name Name, since cache.Stamp, who *origin.Cred, freshness origin.Freshness) (*Opened, error) {
	a, err := fd.Stat("", freshness)
	if err != nil {
		fd.Close()
		return nil, err
	}
	return &Opened{Found{Name: name, Attr: a, Since: since, Handle: fs.Handle(fd, "")}, origin.NewDescriptor(fd), who}, nil
}

// OpenByName returns the inode's file or, failing that, the one that has taken its latest name.
func (n *Inode) OpenByName(t *origin.Thread, flags int) (*Opened, error) {
	var found, other *Opened
	err := n.AtNames(t, func(dir origin.FD, name Name) (err error) {
		found, err = n.FileSystem.openAt(t, dir, name, flags)
		if err != nil || n.MayBe(&found.Found) {
			return err
		}
		if other == nil && found.Attr.Type() == unix.S_IFREG {
			other = found
		} else {
			found.Close()
		}
		return ErrStale
	})
	if other != nil && errors.Is(err, ErrStale) {
		return other, nil
	}
	other.Close()
	if err != nil {
		return nil, err
	}
	return found, nil
}

// OpenOwn is OpenByName, but gives no other file than the inode's.
func (n *Inode) OpenOwn(t *origin.Thread, flags int) (*Opened, error) {
	f, err := n.OpenByName(t, flags)
	if err == nil && !n.MayBe(&f.Found) {
		f.Close()
		return nil, ErrStale
	}
	return f, err
}

func (fs *FileSystem) openAt(t *origin.Thread, dir origin.FD, name Name, flags int) (*Opened, error) {
	since, who := cache.Now(), t.Who()
	fd, err := dir.Open(name.Base, flags&PassedFlags, 0)
	if errors.Is(err, unix.EACCES) && flags&OpenForExec != 0 {
		fd, who, err = openUnreadable(t, dir, name.Base)
	}
	if errors.Is(err, unix.EISDIR) || errors.Is(err, unix.ENXIO) {
		err = ErrStale // the name is no longer a regular file's
	}
	if err != nil {
		return nil, err
	}
	return fs.Opened(fd, name, since, who, origin.Cached)
}

// openUnreadable opens a program that the caller may run but not read. The
// kernel can do that for itself; a process needs the rights of root or of the owner.
func openUnreadable(t *origin.Thread, dir origin.FD, base string) (fd origin.FD, who *origin.Cred, err error) {
	program, err := dir.Open(base, unix.O_PATH, 0)
	if err != nil {
		return 0, nil, err
	}
	defer program.Close()
	a, err := program.Stat("", origin.Cached)
	if err != nil || a.Type() != unix.S_IFREG || program.Access(unix.X_OK) != nil {
		return 0, nil, unix.EACCES
	}
	for _, who = range []*origin.Cred{{UID: a.Uid, GID: a.Gid}, origin.Root} {
		err = t.As(who, func() (err error) {
			fd, err = program.Reopen(unix.O_RDONLY)
			return err
		})
		if err == nil {
			break
		}
	}
	return fd, who, err
}

// OpenAgain opens a file that may have no name any more, through one of its opens.
func (n *Inode) OpenAgain(t *origin.Thread, flags int) (*Opened, error) {
	d := n.Descriptor()
	if d == nil {
		return nil, unix.ENOENT
	}
	defer d.Drop()
	return n.OpenThrough(t, d.FD, flags)
}

// OpenThrough opens the file of a descriptor again, with the server's attributes.
func (n *Inode) OpenThrough(t *origin.Thread, other origin.FD, flags int) (*Opened, error) {
	since := cache.Now()
	fd, err := other.Reopen(flags & PassedFlags)
	if err != nil {
		return nil, err
	}
	return n.FileSystem.Opened(fd, Name{}, since, t.Who(), origin.FromServer)
}

// FollowRename looks for the inode's file under another name in its directory, as after
// the rotation of a log. The number may be a new file's, so without a handle expected has to agree.
func (n *Inode) FollowRename(t *origin.Thread, expected func(*origin.Attr) bool) (found bool) {
	space := buffer.Get(origin.ListingBatch)
	defer space.Release()
	_ = n.AtNames(t, func(dir origin.FD, name Name) error { // if it fails, the file is not found
		fd, err := dir.Reopen(origin.ListingFlags)
		if err != nil {
			return err
		}
		defer fd.Close()
		for seen := 0; seen < maxSearched; {
			batch, err := fd.Entries(space.Bytes())
			if len(batch) == 0 {
				return err
			}
			seen += len(batch)
			if i := slices.IndexFunc(batch, func(e fuse.DirEntry) bool { return e.Ino == n.Ino }); i >= 0 {
				a, err := dir.Stat(batch[i].Name, origin.FromServer)
				handle := n.FileSystem.Handle(dir, batch[i].Name)
				found = err == nil && (n.sameHandle(&Found{Attr: a, Handle: handle}) || n.Handle().Matches(handle) && expected(&a))
				if found {
					n.Move(name, Name{name.Parent, batch[i].Name})
				}
				return err
			}
		}
		return nil
	})
	return found
}
