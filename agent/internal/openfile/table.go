// Package openfile is the table of the files and directories that programs have open
// on one mount, the descriptors at the origin that they share, and the bytes that they have written.
//
// No lock covers the table. The opens of each inode share one.
//
// Lock order: a deferred open's completion or a listing's lock, then a place in a gate, then an inode's
// writes' lock, then its opens' lock, then those of package inode. Under the opens' lock nothing calls the origin or the cache.
package openfile

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// ID is the Unique of the request that made an open. So it is never
// used again, and a later worker can tell whether the kernel has heard of it.
type ID fusedev.Unique

// Config is what a table is made of.
type Config struct {
	Inodes *inode.Table
	// Budget is the worker's, for all of its Tables.
	Budget *origin.Budget
	Tables func() []*Table
	// Reads times the reads at the origin.
	Reads *meter.Timer
}

// Table is one mount's open files.
type Table struct {
	Config
	ledger *ledger.Ledger
	log    *slog.Logger
	files  *xsync.Map[ID, *File]
	// deferred counts the files without a descriptor.
	deferred atomic.Int64
	// orphans are the last worker's opens whose descriptors did not survive, until Reopen.
	orphans map[ledger.Ref]openRecord
	// Each of these warnings could come with every call.
	warnLimit, warnWrite rate.Sometimes
}

// New returns the table, with the opens that the ledger holds. Those of unanswered requests are made again.
func New(c Config, unanswered map[fusedev.Unique]bool) (*Table, error) {
	t := &Table{Config: c, ledger: c.Inodes.Ledger, log: c.Inodes.Log, files: xsync.NewMap[ID, *File](), orphans: map[ledger.Ref]openRecord{}}
	t.warnLimit.Interval, t.warnWrite.Interval = time.Minute, time.Minute
	return t, t.resume(unanswered)
}

// Get returns an open file. It fails for one that has been lost with an earlier worker.
func (t *Table) Get(id uint64) (*File, error) {
	if f, ok := t.files.Load(ID(id)); ok {
		return f, nil
	}
	return nil, unix.EIO
}

// Len returns the number of open files.
func (t *Table) Len() int { return t.files.Size() }

// Close frees what is left when the mount is gone, and no request is being served.
func (t *Table) Close() {
	for _, f := range t.files.All() {
		// If this worker ends now, the next must not take the descriptors' numbers for its own.
		if at, released := f.unlist(); released && at != nil {
			at.Drop()
		}
	}
}

// opens is the open files of one inode. It lives from the first open to the end of the last release.
type opens struct {
	inode  *inode.Inode
	writes writes

	mu    sync.Mutex // guards the rest, and the fields of the files that change
	files []*File
	// releasing counts those that have left files, and whose descriptors are being closed.
	releasing int
	ended     bool
}

// opensOf returns an inode's, or nil. The methods that only look work on nil too.
func opensOf(n *inode.Inode) *opens {
	o, _ := n.Opens().(*opens)
	return o
}

// lockOpens returns an inode's, for a file to be added. The caller must call unlock.
func lockOpens(n *inode.Inode) *opens {
	for {
		o := opensOf(n)
		if o == nil {
			o = n.FirstOpen(&opens{inode: n}).(*opens)
		}
		o.mu.Lock()
		if !o.ended {
			return o
		}
		o.mu.Unlock()
	}
}

// unlock ends the opens if there is none left.
func (o *opens) unlock() {
	if len(o.files)+o.releasing == 0 {
		o.ended = true
		o.inode.LastClose()
	}
	o.mu.Unlock()
}

// pick returns the chosen files. chosen is called under mu.
func (o *opens) pick(chosen func(*File) bool) (picked []*File) {
	if o == nil {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, f := range o.files {
		if chosen(f) {
			picked = append(picked, f)
		}
	}
	return picked
}

// has reports whether any file is a chosen one. chosen is called under mu.
func (o *opens) has(chosen func(*File) bool) bool {
	if o == nil {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.ContainsFunc(o.files, chosen)
}

// The methods of inode.Opens.

func (o *opens) Descriptor() (d *origin.Descriptor) {
	o.has(func(f *File) bool {
		if f.at != nil {
			d = f.at.Hold()
		}
		return d != nil
	})
	return d
}

func (o *opens) Opener() (who *origin.Cred) {
	o.has(func(f *File) bool {
		if f.at != nil {
			who = f.Who
		}
		return who != nil
	})
	return who
}

func (o *opens) Expects(a *origin.Attr) bool {
	return o.has(func(f *File) bool { return f.at == nil && f.deferral.Load().expects(a) })
}

func (o *opens) OpenBy(uid uint32) bool { return o.has(func(f *File) bool { return f.Who.UID == uid }) }
func (o *opens) HasReaders() bool       { return o.has((*File).usesPages) }
func (o *opens) Strict() bool           { return o.has(func(f *File) bool { return f.Strict }) }
func (o *opens) Uncached() bool         { return o.has((*File).Uncached) }

// Readers returns the opens that may be using an inode's pages.
func Readers(n *inode.Inode) []*File { return opensOf(n).pick((*File).usesPages) }

// Closed returns the opens of an inode that a program has closed, but that the kernel may not have released.
func Closed(n *inode.Inode) []*File { return opensOf(n).pick(func(f *File) bool { return f.flushed }) }
