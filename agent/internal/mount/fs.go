// Package mount is the file system that covers one origin. Its handlers turn each FUSE request into
// calls on the tables of packages inode, openfile, filelock and estale, which have all the state and the locks.
// A call goes to the origin as the caller, and a miss to package pages.
//
// The kernel checks almost no permission on this mount, because it cannot know
// the server's ACLs and groups. The origin checks them all.
package mount

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/estale"
	"github.com/pagemesh/pagemesh/agent/internal/filelock"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/once"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/agent/internal/prefetch"
)

// Outside does what the worker cannot safely do itself.
type Outside interface {
	// Purge is fusedev.Purge.
	Purge(context.Context, fusedev.Span) error
	// LookUp has a path looked up soon, by another process, as the given user.
	LookUp(path string, as *origin.Cred)
	// ReadAhead likewise has a file opened with ReadAheadFlag, and its first bytes read.
	ReadAhead(path string, as *origin.Cred, bytes int64)
}

// Config is what a file system is made of.
type Config struct {
	Inodes *inode.Table
	// Descriptors is the worker's, for all of its mounts, and OpenFiles returns their tables.
	Descriptors *origin.Budget
	OpenFiles   func() []*openfile.Table
	// Device is that of the mount itself.
	Device uint64

	Catalog  *catalog.Catalog
	Examiner catalog.Examiner
	// Tiered says that the node has a disk tier, which may have a small file. So none comes along with its open.
	Tiered bool
	// MountsBelow has the paths, below the origin, of this node's other mounts.
	MountsBelow map[string]bool
	// ReadAhead is the bytes that one open may fetch ahead.
	ReadAhead *atomic.Int64

	Conn    *fusedev.Conn
	Fetcher *pages.Fetcher
	Meter   *meter.Meter
	Outside Outside
}

// FS is the file system. Its exported methods that have no comment are those of fuse.RawFileSystem.
type FS struct {
	fuse.RawFileSystem // answers ENOSYS to the rest
	Config
	Files *openfile.Table

	locks     *filelock.Table
	retries   *estale.Table
	contested once.Contested
	strides   *prefetch.Limits
	walks     prefetch.Walks
	statfs    statfsCallers
	// guests has the threads that answer peers about other file systems than the origin's own.
	guests    *origin.Gate
	warnLimit rate.Sometimes
}

// New returns the file system, with what the ledger holds of an earlier worker's. Files.Reopen must precede the first request.
func New(c Config) (_ *FS, err error) {
	fs := &FS{RawFileSystem: fuse.NewDefaultRawFileSystem(), Config: c, strides: prefetch.NewLimits(c.ReadAhead), guests: origin.NewGate(inode.MaxThreads)}
	fs.warnLimit.Interval = time.Minute
	unanswered := c.Conn.Unanswered()
	fs.Files, err = openfile.New(openfile.Config{Inodes: c.Inodes, Budget: c.Descriptors, Tables: c.OpenFiles, Reads: &c.Meter.Origin}, unanswered)
	if err == nil {
		fs.locks, err = filelock.New(fs.Files)
	}
	if err == nil {
		fs.retries, err = estale.New(c.Inodes.Ledger, unanswered)
	}
	return fs, err
}

// Close frees what is left when the mount is gone, and no request is being served.
func (fs *FS) Close() {
	fs.retries.Close()
	fs.locks.Close()
	fs.Files.Close()
	fs.Inodes.Close()
}

func (*FS) String() string { return "pagemesh" }

func (fs *FS) Forget(id, lookups uint64) { fs.Inodes.Forget(inode.ID(id), lookups) }

// Room is part of fusedev.FileSystem.
func (fs *FS) Room(id inode.ID) *semaphore.Weighted {
	if n := fs.Inodes.Get(id); n != nil {
		return n.FileSystem.Room
	}
	return fs.Inodes.Top().FileSystem.Room
}
