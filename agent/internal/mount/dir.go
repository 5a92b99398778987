package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func (fs *FS) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.forCaller(&in.InHeader, func(r *request) error {
		file := r.newFile(r.inode, r.who, 0)
		if c := r.catalogOf(r.inode, r.inode.Mode()); c != nil && c.listing() != nil && file.Defer(pagemesh.Version{}, nil) {
			r.replyOpen(file, out)
			return nil
		}
		return r.withDescriptor(func(dir origin.FD) error {
			// Opening "." would need the right to search, which listing does not.
			fd, err := dir.Reopen(origin.ListingFlags)
			if err != nil {
				return err
			}
			if err := r.checkStacked(dir, unix.R_OK); err != nil {
				fd.Close()
				return err
			}
			if err := file.Add(fd); err != nil {
				return err
			}
			r.replyOpen(file, out)
			return nil
		})
	})
}

func (fs *FS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.serve(&in.InHeader, func(r *request) error {
		return r.list(in, false, func(e fuse.DirEntry) (*fuse.EntryOut, bool) { return nil, out.AddDirEntry(e) })
	})
}

// ReadDirPlus is sent when programs stat what they list. Only a directory that everyone may search
// gives entries along, since the kernel could not cache others; so it does not matter who asks.
func (fs *FS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.serve(&in.InHeader, func(r *request) error {
		return r.list(in, true, func(e fuse.DirEntry) (*fuse.EntryOut, bool) {
			entry := out.AddDirLookupEntry(e)
			return entry, entry != nil
		})
	})
}

// adder adds a name to a reply, unless that has no more room. With plus it returns the name's entry. If
// that stays empty, the kernel looks the name up itself.
type adder func(fuse.DirEntry) (_ *fuse.EntryOut, added bool)

func (r *request) list(in *fuse.ReadIn, plus bool, add adder) error {
	if r.listShared(in, plus, add) {
		return nil
	}
	file, err := r.hold(in.Fh)
	if err != nil {
		return err
	}
	defer file.Drop()
	n, dir := r.inode, file.At.FD
	r.who = file.Who
	return r.onOrigin(func() error {
		plus = plus && r.Inodes.Timeout > 0 && n.Public(dir)
		return file.Listing.Read(dir, in.Offset, func(e fuse.DirEntry) bool {
			e.Ino = r.Inodes.Number(n.FileSystem, e.Ino)
			entry, added := add(e)
			// Other modes want fresher attributes than a listing's, or the catalog's.
			if added && plus && e.Name != "." && e.Name != ".." && n.ModeOf(e.Name) == (inode.Mode{}) {
				found, err := n.Look(dir, e.Name, origin.Listed)
				if a := &found.Attr; err == nil && a.Device() == n.FileSystem.Device && a.Attributes&unix.STATX_ATTR_AUTOMOUNT == 0 && !inode.IsSpecial(a.Type()) {
					_, _ = r.enter(dir, &found, entry)
				}
			}
			return added
		})
	})
}

// listShared is list for a deferred open. It reports false if the origin must go on.
func (r *request) listShared(in *fuse.ReadIn, plus bool, add adder) bool {
	file, err := r.Files.Get(in.Fh)
	if err != nil || !file.Deferred() {
		return false
	}
	r.who = file.Who
	c := r.catalogOf(r.inode, r.inode.Mode())
	if c == nil {
		return false
	}
	current := c.listing()
	return file.Listing.ReadShared(current, in.Offset, func(from *catalog.Known, e *catalog.Entry) bool {
		entry, added := add(fuse.DirEntry{Name: e.Name, Mode: uint32(e.Attr.Mode), Ino: r.Inodes.Number(c.dir.FileSystem, e.Attr.Inode), Off: e.Next})
		// Only the current listing may give attributes.
		if added && plus && from == current && from.Searchable && !e.Attr.Local && !c.mountedAt(e.Name) && c.dir.ModeOf(e.Name) == c.mode {
			c.enter(e.Name, e.Attr, from, entry)
		}
		return added
	})
}
