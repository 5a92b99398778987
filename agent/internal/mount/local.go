package mount

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// MPI-IO and its like ask statfs about a file, or its directory, and get round NFS's
// caches with locks only if the answer is NFS. The kernel answers FUSE whatever we
// say. So a thread that has asked, and then opens the file for writing, gets what it
// takes a local disk to give: each read sees what the other nodes have synced.

const (
	// An open follows its statfs within askLasts. A barrier of a large job may lie between them.
	askLasts = cache.Stamp(5 * time.Minute)
	// maxAskers is above the ranks that a node has.
	maxAskers = 4096
	// activeFor is how long after a change a directory counts as one in which jobs make files.
	activeFor = time.Minute
)

// askers are the threads that have asked statfs lately. The zero value is ready to use.
type askers struct {
	until atomic.Int64 // a cache.Stamp, after which there are none

	mu sync.Mutex // guards the rest; nothing is called under it
	// When recent is full, it becomes older.
	recent, older map[question]cache.Stamp
}

type question struct {
	thread task.ID
	about  fusedev.Node
}

func (a *askers) add(h *fuse.InHeader) {
	until := cache.Now() + askLasts
	a.until.Store(int64(until))
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.recent == nil || len(a.recent) == maxAskers {
		a.recent, a.older = map[question]cache.Stamp{}, a.recent
	}
	a.recent[question{task.ID(h.Pid), fusedev.Node(h.NodeId)}] = until
}

func (a *askers) has(h *fuse.InHeader, about fusedev.Node) bool {
	now := cache.Now()
	if now > cache.Stamp(a.until.Load()) {
		return false
	}
	q := question{task.ID(h.Pid), about}
	a.mu.Lock()
	defer a.mu.Unlock()
	return max(a.recent[q], a.older[q]) > now
}

// askedAbout reports whether the caller has asked statfs about a file, or about its directory.
func (fs *FS) askedAbout(h *fuse.InHeader, n *node) bool {
	fs.mu.Lock()
	dir := n.place().parent
	fs.mu.Unlock()
	return fs.askers.has(h, n.id) || fs.askers.has(h, dir)
}

// mayBeNew reports whether to ask the server about a name that the origin remembers as missing. An open must
// find a file that another node has just made. But a search along a path opens many names that are missing for good,
// so an open for reading asks only in a directory that has changed lately.
func (o *op) mayBeNew(dir origin.FD, at place) bool {
	if o.modeAt(at).freshness(origin.Cached) != origin.Cached {
		return false // it has been asked
	}
	switch rights := o.systemCall().Opens(); {
	case rights == 0:
		return false
	case rights&unix.W_OK != 0 || o.askers.has(o.header, at.parent):
		return true
	}
	a, err := dir.Stat("", origin.Remembered)
	return err == nil && time.Since(time.Unix(0, a.Version().Ctime)) < activeFor
}
