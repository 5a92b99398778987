package mount

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// listingBatch is how much of a directory is read from the origin at once.
const listingBatch = 32 << 10

// listing is the last batch that was read from an open directory. Offsets are
// the origin's own cookies, so seekdir behaves as it does there.
type listing struct {
	// mu is needed only because a killed caller's request may still be running.
	mu      sync.Mutex
	start   uint64 // the offset that entries were read at
	entries []fuse.DirEntry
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
	var n int
	err := origin.Retry(func() (err error) {
		n, err = unix.Getdents(int(fd), space.Bytes())
		return err
	})
	for batch := space.Bytes()[:max(n, 0)]; len(batch) > 0; {
		var e fuse.DirEntry
		batch = batch[e.Parse(batch):]
		l.entries = append(l.entries, e)
	}
	return l.entries, err
}

// OpenDir is part of fuse.RawFileSystem.
func (fs *FS) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	const flags = unix.O_RDONLY | unix.O_DIRECTORY
	return fs.asCaller(&in.InHeader, func(o *op) error {
		return o.inDirectory(o.node, func(dir origin.FD) error {
			// Opening "." would need the right to search, which listing does not.
			fd, err := dir.Reopen(flags)
			if err != nil {
				return err
			}
			_, err = o.addHandle(o.node, fd, flags, o.thread.Who(), 0, func(h *handle) { out.Fh = uint64(h.id) })
			return err
		})
	})
}

// ReadDir is part of fuse.RawFileSystem.
func (fs *FS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.onHandle(fs.names, &in.InHeader, in.Fh, func(o *op, h *handle) error {
		return o.list(h, in.Offset, out.AddDirEntry)
	})
}

// ReadDirPlus is part of fuse.RawFileSystem. The kernel sends it when programs
// stat what they list. Only a directory that everyone may search gives entries
// along, since others would have no lease; so it does not matter who asks.
func (fs *FS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.onHandle(fs.names, &in.InHeader, in.Fh, func(o *op, h *handle) error {
		dir := h.file.FD
		public := o.Lease > 0 && o.public(o.node, dir)
		return o.list(h, in.Offset, func(e fuse.DirEntry) bool {
			entry := out.AddDirLookupEntry(e)
			if entry == nil || !public || e.Name == "." || e.Name == ".." {
				return entry != nil
			}
			s := sighting{at: place{o.node.id, e.Name}, since: cache.Now()}
			var err error
			s.attr, err = dir.Stat(e.Name, origin.Listed)
			if err == nil && s.attr.Device() == o.node.system.device && s.attr.Attributes&unix.STATX_ATTR_AUTOMOUNT == 0 && !isSpecial(s.attr.Type()) {
				_, _ = o.enter(dir, &s, entry) // without an entry, the kernel looks the name up itself
			}
			return true
		})
	})
}

// list passes entries to add until that has no more room.
func (o *op) list(h *handle, offset uint64, add func(fuse.DirEntry) bool) error {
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
