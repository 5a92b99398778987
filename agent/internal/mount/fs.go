// Package mount is the file system that covers one origin. It passes each call
// to the origin as the caller, and each miss to the fetcher.
//
// The kernel checks almost no permission on this mount, because it cannot know
// the server's ACLs and groups. The origin checks them all.
//
// Lock order: a loan's turn or a listing's lock, then a place in a gate, then a stride's
// or a file's writes' lock, then a cache.File's lock, then FS.mu. Under FS.mu nothing calls the origin, the cache or the kernel.
package mount

import (
	"container/list"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

const (
	// Lease is how long the kernel may use attributes and names without asking.
	// It adds to the staleness of the origin's own caches, so it is short. At 0
	// every read() would come to the agent.
	Lease = 100 * time.Millisecond
)

// Outside does what the worker cannot safely do itself.
type Outside interface {
	// Purge is fusedev.Purge.
	Purge(context.Context, fusedev.Span) error
	// Revisit has a path looked up soon, by another process, as the given user.
	Revisit(path string, as *origin.Cred)
	// ReadAhead likewise has a file opened with ReadAheadFlag, and its first bytes read.
	ReadAhead(path string, as *origin.Cred, bytes int64)
}

// Config is what a file system is made of.
type Config struct {
	// At is the mount point.
	At     string
	Export pagemesh.Export
	// Device is that of the mount itself.
	Device uint64
	// Root is the origin's directory. The file system takes it over.
	Root origin.FD
	// Lease is the constant of that name, or 0 over an origin that caches no attributes.
	Lease time.Duration
	// MaxDirectories bounds the descriptors that are kept for directories.
	MaxDirectories int
	// Descriptors is the worker's, for all of its Mounts.
	Descriptors *origin.Budget
	Mounts      func() []*FS
	// Table names the worker's descriptor table. See package keeper.
	Table uint32

	// Standard applies where Policies say nothing.
	Standard policy.Verdict
	Policies *atomic.Pointer[policy.Table]
	Catalog  *catalog.Catalog
	Examiner catalog.Examiner
	// Tiered says that the node has a disk tier, which may have a small file. So none comes along with its open.
	Tiered bool
	// MountsBelow has the paths, below the origin, of this node's other mounts.
	MountsBelow map[string]bool
	// ReadAhead is the bytes that one open may fetch ahead.
	ReadAhead *atomic.Int64

	Conn     *fusedev.Conn
	Ledger   *ledger.Ledger
	Store    *cache.Store
	Fetcher  *pages.Fetcher
	Meter    *meter.Meter
	Outside  Outside
	Resident func(inode uint64, b pagemesh.Block) pagemesh.Pages
	Log      *slog.Logger
}

// FS is the file system.
type FS struct {
	fuse.RawFileSystem // answers ENOSYS to the rest
	Config
	// lockWaits has the threads that wait for a lock, and guests those that answer peers about other file systems than the origin's own.
	lockWaits, guests origin.Gate
	root              *node
	standard          mode
	guessing          *semaphore.Weighted
	askers            askers
	rivals            rivals
	// strictOpens is the sum of the nodes'.
	strictOpens atomic.Int32
	// closingUntil is the latest of the directories', as a cache.Stamp.
	closingUntil atomic.Int64
	// Each of these warnings could come with every call.
	warnLimit, warnWrite rate.Sometimes

	mu        sync.Mutex // guards the tables, and the fields of their entries that change
	nodes     map[fusedev.Node]*node
	numbered  map[uint64]*node     // by the inode number that we report
	twins     map[inodeKey][]*node // those that could not have their own number
	nodeAt    map[place]*node      // see index
	leased    []lease              // the oldest first
	lastNode  fusedev.Node
	peakNodes int
	openDirs  list.List // of *node, the most recently used first
	handles   map[handleID]*handle
	loans     map[*node][]*handle // those of handles that have no file
	retries   map[task.ID]*retry
	// waiters counts the waits for a lock, by user.
	waiters    map[uint32]int
	allWaiters int
}

// op is one request while it acts on the origin.
type op struct {
	*FS
	call   *fusedev.Call
	header *fuse.InHeader
	thread *origin.Thread
	node   *node
}

// errRetry makes the kernel look the path up again and repeat the call, which it does once.
var errRetry = errors.New("the kernel's picture of the path is out of date")

// status is the one place where errors become errnos.
func (fs *FS) status(err error) fuse.Status {
	errno, isErrno := errors.AsType[unix.Errno](err)
	switch {
	case err == nil:
		return fuse.OK
	case errors.Is(err, errRetry):
		return fuse.Status(unix.ESTALE)
	case errno == unix.ENOSYS:
		return fuse.Status(unix.EOPNOTSUPP) // ENOSYS would switch the operation off for the whole mount
	case errno == unix.EMFILE && !errors.Is(err, errUserLimit), errno == unix.ENFILE:
		fs.warnLimit.Do(func() {
			fs.Log.Warn("the worker is out of descriptors; calls fail with ENFILE", "limit", origin.Limit(), "cure", "raise LimitNOFILE, or fs.file-max")
		})
		fs.relieve()
		return fuse.Status(unix.ENFILE)
	case isErrno && errno < 512: // the kernel rejects a reply with one of its internal codes
		return fuse.Status(errno)
	case errors.Is(err, context.Canceled):
		return fuse.EINTR
	}
	fs.Log.Error("a call failed", "error", err)
	return fuse.EIO
}

func caller(h *fuse.InHeader) (*origin.Cred, error) {
	return origin.Caller(task.ID(h.Pid), h.Uid, h.Gid)
}

// asCaller runs do on the request's node, with the credentials of the thread that made it.
func (fs *FS) asCaller(h *fuse.InHeader, do func(*op) error) fuse.Status {
	return fs.sharedOr(h, nil, do)
}

// sharedOr is asCaller, unless shared has answered the request without the origin.
func (fs *FS) sharedOr(h *fuse.InHeader, shared func(who *origin.Cred) (_ fuse.Status, done bool), do func(*op) error) fuse.Status {
	who, err := caller(h)
	if errors.Is(err, unix.EMFILE) {
		fs.relieve()
		who, err = caller(h)
	}
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) {
		return fs.status(err)
	} else if err != nil {
		fs.Log.Debug("refusing a caller whose groups cannot be read", "pid", h.Pid, "error", err)
		return fuse.EACCES
	}
	if err := fs.guardWay(h, who, h.NodeId); err != nil {
		return fs.status(err)
	}
	if shared != nil {
		if status, done := shared(who); done {
			return status
		}
	}
	return fs.as(forNames, who, h, do)
}

func (fs *FS) as(g gate, who *origin.Cred, h *fuse.InHeader, do func(*op) error) fuse.Status {
	o := &op{FS: fs, call: fs.Conn.Call(h), header: h, node: fs.find(fusedev.Node(h.NodeId))}
	if o.node == nil {
		return fuse.Status(unix.ESTALE)
	}
	return fs.status(o.node.system.gates[g].As(o.call, who, func(t *origin.Thread) error {
		o.thread = t
		return do(o)
	}))
}

// onOrigin runs do as a user, outside any request.
func (n *node) onOrigin(ctx context.Context, g gate, who *origin.Cred, do func(*op) error) error {
	return n.system.gates[g].As(ctx, who, func(t *origin.Thread) error { return do(&op{FS: n.fs, thread: t, node: n}) })
}

// String is part of fuse.RawFileSystem.
func (*FS) String() string { return "pagemesh" }

// Counts returns the sizes of the node table and of the open-file table.
func (fs *FS) Counts() (inodes, opens int) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return len(fs.nodes), len(fs.handles)
}

// Evict takes note of pages that the kernel has dropped.
func (fs *FS) Evict(inode uint64, e pagemesh.Extent) {
	fs.mu.Lock()
	var file *cache.File
	if n := fs.numbered[inode]; n != nil {
		file = n.file
	}
	fs.mu.Unlock()
	if file != nil {
		file.Evict(e)
	}
}

// Close frees what is left when the mount is gone, and no request is being served.
func (fs *FS) Close() {
	fs.mu.Lock()
	var (
		drop  []*origin.Descriptor
		files []*cache.File
	)
	for _, h := range fs.handles {
		// If this worker ends now, the next must not take the descriptors' numbers for its own.
		fs.Ledger.Delete(h.ref)
		h.loan.Load().stop()
		if h.ref = 0; h.file != nil {
			drop = append(drop, h.file.Descriptor)
		}
	}
	clear(fs.handles)
	clear(fs.loans)
	for _, n := range fs.nodes {
		for _, l := range n.lockers {
			fs.Ledger.Delete(l.ref)
			drop = append(drop, l.file.Descriptor)
		}
		if n.dir != nil && n.dir.fd != nil {
			drop = append(drop, n.dir.fd)
			n.dir.fd = nil
			fs.setWord(n, wordDirectory, 0)
		}
		if n.file != nil {
			files = append(files, n.file)
		}
		// A holder may still be asking about the node. This leaves it nothing to touch.
		n.ref, n.opens, n.places, n.detached = 0, nil, nil, true
	}
	for _, r := range fs.retries {
		r.timer.Stop()
		defer r.unpin()
	}
	clear(fs.retries)
	fs.mu.Unlock()
	for _, f := range files {
		fs.Store.Remove(f)
	}
	for _, d := range drop {
		d.Drop()
	}
}
