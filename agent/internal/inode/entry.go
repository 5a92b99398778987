package inode

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// The kernel's cached entries are shared by all users, and it lets anyone
// through them. So only the entries of a directory that everyone may search get
// a timeout. In the others, each passer-by causes a lookup, which the origin checks.

const (
	// Timeout is how long the kernel may use attributes and entries without asking.
	// It adds to the staleness of the origin's own caches, so it is short. At 0
	// every read() would come to the agent.
	Timeout = 100 * time.Millisecond
	// TimeoutSlack covers the kernel's rounding of a timeout to its ticks, and the way of the reply.
	TimeoutSlack = 30 * time.Millisecond
)

// search is what is known of the right to search a directory. Every request reads
// those of all directories on its way, so it is replaced and not changed.
type search struct {
	public bool
	// unproven says that the server may have an ACL for it that it does not show.
	unproven bool
	ctime    int64       // that public was worked out for
	checked  cache.Stamp // 0 if public must be worked out again
	// rightsChanged is when they last did through this mount.
	rightsChanged cache.Stamp
	// revokingUntil is when the entries expire that the kernel got before the directory was closed to some.
	revokingUntil cache.Stamp
	// passes are the last users whom the origin has let through.
	passes [4]pass
}

// amendSearch runs change under mu.
func (n *Inode) amendSearch(change func(*search)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := *n.dir.search.Load()
	change(&s)
	n.dir.search.Store(&s)
}

type entry struct {
	id      ID
	expires cache.Stamp
}

func (d *directory) noteEntry(id ID, expires cache.Stamp) {
	for now := cache.Now(); len(d.entries) > 0 && d.entries[0].expires < now; {
		d.entries = d.entries[1:]
	}
	d.entries, d.entriesExpire = append(d.entries, entry{id, expires}), max(d.entriesExpire, expires)
}

// Public reports whether everyone may search a directory, whose descriptor fd is, as of a Timeout ago at most.
func (n *Inode) Public(fd origin.FD) bool {
	now, was, timeout := cache.Now(), n.dir.search.Load(), n.table().Timeout
	if was.checked != 0 && now-was.checked < cache.Stamp(timeout) {
		return was.public
	}
	a, err := fd.Stat("", origin.Cached)
	if err != nil {
		return false
	}
	ctime, public, unproven := a.Version().Ctime, was.public, was.unproven
	// Within a tick of its last change, a directory can change again and keep its ctime.
	if was.checked == 0 || ctime != was.ctime || time.Since(time.Unix(0, ctime)) < time.Second+timeout {
		var shown bool
		public, shown = fd.Public(&a)
		unproven = public && (!shown || !n.FileSystem.Kind.ShowsACLs())
	}
	n.amendSearch(func(s *search) {
		if s.rightsChanged != was.rightsChanged {
			public = false
		} else {
			s.public, s.unproven, s.ctime, s.checked = public, unproven, ctime, now
		}
	})
	return public
}

// CacheEntry returns how much of a timeout the kernel may have for a child's entry in a directory, whose descriptor fd is.
func (n *Inode) CacheEntry(fd origin.FD, child *Inode, a *origin.Attr, timeout time.Duration) time.Duration {
	if timeout == 0 || IsSpecial(child.Type) || !child.oneName(a) || !n.Public(fd) {
		return 0
	}
	return n.cacheEntry(child, timeout, func(s *search) bool { return s.public })
}

// Searchable is what another node has learnt of the right to search a directory, after a given time.
type Searchable struct {
	// Seems says that nothing visible keeps anybody out, and Proven that nothing invisible can.
	Seems, Proven bool
	Since         cache.Stamp
}

// CacheUnseenEntry is CacheEntry on another node's word.
func (n *Inode) CacheUnseenEntry(s Searchable, child *Inode, a *origin.Attr, timeout time.Duration) time.Duration {
	if unproven := s.Seems && !s.Proven; unproven != n.dir.search.Load().unproven {
		n.amendSearch(func(own *search) { own.unproven = unproven })
	}
	if !s.Seems || !child.oneName(a) {
		return 0
	}
	return n.cacheEntry(child, timeout, func(own *search) bool { return own.rightsChanged == 0 || s.Since > own.rightsChanged })
}

// oneName matters because an OPEN does not say by which name it came. If that were
// another file's by now, the open would find the old one by its other name.
func (n *Inode) oneName(a *origin.Attr) bool { return n.IsDir() || a.Nlink <= 1 }

func (n *Inode) cacheEntry(child *Inode, timeout time.Duration, stillPublic func(*search) bool) time.Duration {
	expires := cache.Now() + cache.Stamp(timeout+TimeoutSlack)
	child.mu.Lock()
	moving := child.moving
	if !moving {
		child.entryExpires = max(child.entryExpires, expires)
	}
	child.mu.Unlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	if moving || !stillPublic(n.dir.search.Load()) {
		return 0
	}
	n.dir.noteEntry(child.ID, expires)
	return timeout
}

// AwaitsExpiry reports whether a rename into a directory, whose descriptor fd is, has to wait for the
// kernel's retry. An entry takes its timeout along, and the retry's lookup gives none. n may be nil.
func (n *Inode) AwaitsExpiry(into *Inode, fd origin.FD) bool {
	if n == nil {
		return false
	}
	public := into.Public(fd)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.moving = !public && !n.moving && n.entryExpires > cache.Now()
	return n.moving
}

// IsSpecial reports whether a type is that of a FIFO, a socket or a device.
func IsSpecial(kind uint16) bool {
	return kind != unix.S_IFREG && kind != unix.S_IFDIR && kind != unix.S_IFLNK
}
