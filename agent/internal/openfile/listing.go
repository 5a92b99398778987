package openfile

import (
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Listing is where a program is in an open directory. Offsets are
// the origin's own cookies, so seekdir behaves as it does there.
type Listing struct {
	// mu guards the rest. It is needed only because a killed caller's request may still be running.
	mu sync.Mutex
	// batch was last read from the origin, at the offset start.
	batch []fuse.DirEntry
	start uint64
	// shared is the listing that a deferred open is in the middle of, and next the entry that it expects to give next.
	shared *catalog.Known
	next   int
}

// Read passes the entries that follow an offset to add, until that has no more room. There are none only at the end.
func (l *Listing) Read(fd origin.FD, offset uint64, add func(fuse.DirEntry) bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	entries, err := l.from(fd, offset)
	for _, e := range entries {
		if !add(e) {
			break
		}
	}
	return err
}

func (l *Listing) from(fd origin.FD, offset uint64) (_ []fuse.DirEntry, err error) {
	atEnd := false
	// A rewind must show what has changed.
	if offset != 0 && len(l.batch) > 0 {
		if offset == l.start {
			return l.batch, nil
		}
		i := slices.IndexFunc(l.batch, func(e fuse.DirEntry) bool { return e.Off == offset })
		atEnd = i == len(l.batch)-1
		if i >= 0 && !atEnd {
			return l.batch[i+1:], nil
		}
	}
	l.start, l.batch = offset, nil
	if !atEnd {
		if _, err := unix.Seek(int(fd), int64(offset), unix.SEEK_SET); err != nil {
			return nil, err
		}
	}
	space := buffer.Get(origin.ListingBatch)
	defer space.Release()
	l.batch, err = fd.Entries(space.Bytes())
	return l.batch, err
}

// ReadShared is Read from the catalog, whose offsets are the server's too. A listing goes on in the answer in
// which it began, and a rewind starts on the current one, which may be nil. It reports false if the origin must go on.
func (l *Listing) ReadShared(current *catalog.Known, offset uint64, add func(from *catalog.Known, e *catalog.Entry) bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if offset == 0 || l.shared == nil {
		l.shared, l.next = current, 0
	}
	if l.shared == nil {
		return false
	}
	entries := l.shared.Entries
	if offset != 0 && (l.next == 0 || entries[l.next-1].Next != offset) {
		l.next = 1 + slices.IndexFunc(entries, func(e catalog.Entry) bool { return e.Next == offset })
		if l.next == 0 {
			return false
		}
	}
	for l.next < len(entries) && add(l.shared, &entries[l.next]) {
		l.next++
	}
	return true
}
