package mount

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// listingBatch is how much of a directory is read from the origin at once.
const listingBatch = 32 << 10

const listingFlags = unix.O_RDONLY | unix.O_DIRECTORY

// listing is the last batch that was read from an open directory. Offsets are
// the origin's own cookies, so seekdir behaves as it does there.
type listing struct {
	// mu is needed only because a killed caller's request may still be running.
	mu      sync.Mutex
	start   uint64 // the offset that entries were read at
	entries []fuse.DirEntry
	// shared is the listing that a loan is in the middle of, and next the entry that it expects to give next.
	shared *catalog.Known
	next   int
}

// from returns the entries that follow an offset: none only at the end.
func (l *listing) from(fd origin.FD, offset uint64) ([]fuse.DirEntry, error) {
	atEnd := false
	// A rewind must show what has changed.
	if offset != 0 && len(l.entries) > 0 {
		if offset == l.start {
			return l.entries, nil
		}
		i := slices.IndexFunc(l.entries, func(e fuse.DirEntry) bool { return e.Off == offset })
		if atEnd = i == len(l.entries)-1; i >= 0 && !atEnd {
			return l.entries[i+1:], nil
		}
	}
	l.start, l.entries = offset, nil
	if !atEnd {
		if _, err := unix.Seek(int(fd), int64(offset), unix.SEEK_SET); err != nil {
			return nil, err
		}
	}
	space := buffer.Get(listingBatch)
	defer space.Release()
	var err error
	l.entries, err = fd.Entries(space.Bytes())
	return l.entries, err
}

// OpenDir is part of fuse.RawFileSystem.
func (fs *FS) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	shared := func(who *origin.Cred) (fuse.Status, bool) { return fuse.OK, fs.lendListing(&in.InHeader, who, out) }
	return fs.sharedOr(&in.InHeader, shared, func(o *op) error {
		return o.inDirectory(o.node, func(dir origin.FD) error {
			// Opening "." would need the right to search, which listing does not.
			fd, err := dir.Reopen(listingFlags)
			if err != nil {
				return err
			}
			if err := o.guardStacked(dir, unix.R_OK); err != nil {
				fd.Close()
				return err
			}
			h := &handle{id: handleID(o.call.Unique()), node: o.node, who: o.thread.Who(), flags: listingFlags}
			out.Fh = uint64(h.id)
			return o.addHandle(h, fd)
		})
	})
}

// ReadDir is part of fuse.RawFileSystem.
func (fs *FS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if fs.listShared(in, func(_ *consultation, _ *catalog.Known, _ *catalog.Entry, e fuse.DirEntry) bool {
		return out.AddDirEntry(e)
	}) {
		return fuse.OK
	}
	return fs.onHandle(forNames, &in.InHeader, in.Fh, func(o *op, h held) error {
		return o.list(h, in.Offset, out.AddDirEntry)
	})
}

// ReadDirPlus is part of fuse.RawFileSystem. The kernel sends it when programs
// stat what they list. Only a directory that everyone may search gives entries
// along, since others would have no lease; so it does not matter who asks.
func (fs *FS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if fs.listShared(in, func(c *consultation, from *catalog.Known, listed *catalog.Entry, e fuse.DirEntry) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && from.Searchable && !listed.Attr.Local && !c.mountedAt(e.Name) && fs.modeAt(place{c.dir.id, e.Name}) == c.mode {
			c.enter(e.Name, listed.Attr, from, entry)
		}
		return entry != nil
	}) {
		return fuse.OK
	}
	return fs.onHandle(forNames, &in.InHeader, in.Fh, func(o *op, h held) error {
		dir := h.file.FD
		public := o.Lease > 0 && o.public(o.node, dir)
		return o.list(h, in.Offset, func(e fuse.DirEntry) bool {
			entry := out.AddDirLookupEntry(e)
			// Other modes want fresher attributes than a listing's, or the catalog's.
			if entry == nil || !public || e.Name == "." || e.Name == ".." || fs.modeAt(place{o.node.id, e.Name}) != (closeToOpen{}) {
				return entry != nil
			}
			s, err := o.look(dir, place{o.node.id, e.Name}, origin.Listed)
			if err == nil && s.attr.Device() == o.node.system.device && s.attr.Attributes&unix.STATX_ATTR_AUTOMOUNT == 0 && !isSpecial(s.attr.Type()) {
				_, _ = o.enter(dir, &s, entry) // without an entry, the kernel looks the name up itself
			}
			return true
		})
	})
}

// list passes entries to add until that has no more room.
func (o *op) list(h held, offset uint64, add func(fuse.DirEntry) bool) error {
	h.listing.mu.Lock()
	defer h.listing.mu.Unlock()
	entries, err := h.listing.from(h.file.FD, offset)
	for _, e := range entries {
		e.Ino = o.number(o.node.system.device, e.Ino)
		if !add(e) {
			break
		}
	}
	return err
}

// lendListing reports whether the catalog has answered an open of a directory.
func (fs *FS) lendListing(header *fuse.InHeader, who *origin.Cred, out *fuse.OpenOut) bool {
	n := fs.find(fusedev.Node(header.NodeId))
	if n == nil {
		return false
	}
	c := fs.consult(header, who, fs.modeOf(n), n)
	if c == nil || c.ask(catalog.Subject{Topic: catalog.Listing}, false) == nil {
		return false
	}
	h := &handle{id: handleID(c.call.Unique()), node: n, who: who, flags: listingFlags}
	h.loan.Store(newLoan(pagemesh.Version{}, nil))
	out.Fh = uint64(h.id)
	return c.addLoan(h)
}

// listShared is op.list for a loan. It reports false if the origin must go on. Its offsets are the server's too.
func (fs *FS) listShared(in *fuse.ReadIn, add func(*consultation, *catalog.Known, *catalog.Entry, fuse.DirEntry) bool) bool {
	h, lent, _ := fs.handle(in.Fh)
	if !lent {
		return false
	}
	c := fs.consult(&in.InHeader, h.who, fs.modeOf(h.node), h.node)
	if c == nil {
		return false
	}
	// Only the current listing may give attributes, and a rewind must show what has changed.
	current := c.ask(catalog.Subject{Topic: catalog.Listing}, false)
	l := &h.listing
	l.mu.Lock()
	defer l.mu.Unlock()
	if in.Offset == 0 || l.shared == nil {
		l.shared, l.next = current, 0
	}
	if l.shared == nil {
		return false
	}
	entries := l.shared.Entries
	if in.Offset != 0 && (l.next == 0 || entries[l.next-1].Next != in.Offset) {
		if l.next = 1 + slices.IndexFunc(entries, func(e catalog.Entry) bool { return e.Next == in.Offset }); l.next == 0 {
			return false
		}
	}
	for ; l.next < len(entries); l.next++ {
		e := entries[l.next]
		e.Attr.Local = e.Attr.Local || l.shared != current
		if !add(c, l.shared, &e, fuse.DirEntry{Name: e.Name, Mode: uint32(e.Attr.Mode), Ino: fs.number(h.node.system.device, e.Attr.Inode), Off: e.Next}) {
			break
		}
	}
	return true
}
