package openfile

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/prefetch"
)

// File is one open of a file or directory.
type File struct {
	ID    ID
	Inode *inode.Inode
	// Who is the opener, as whom NFS reads and writes.
	Who   *origin.Cred
	Flags int
	// Strict says that the opener takes the mount for a local disk.
	Strict bool

	// Pages, View and Stride are a regular file's. Pages guards View.
	Pages  *cache.File
	View   cache.View
	Stride prefetch.Stride
	// Listing is a directory's.
	Listing *Listing

	table    *Table
	opens    *opens
	deferral atomic.Pointer[Deferral] // nil unless it has been deferred
	flushDue atomic.Bool
	// work is what goes on for the file outside any request. Its release waits for that.
	work sync.WaitGroup

	// opens.mu guards the rest.
	at  *origin.File // nil while the open is deferred
	ref ledger.Ref   // 0 once released
	due *time.Timer  // completes a deferred open
	// shares says that its descriptor may be other opens' too, and may be given up.
	shares  bool
	flushed bool
}

// Held is an open with a hold on the descriptor that it had at one time. Drop ends that.
type Held struct {
	*File
	At *origin.File
}

// Drop ends the hold.
func (h Held) Drop() { h.At.Drop() }

// NewFile returns an open for Add or Defer. flags are those of the request.
func (t *Table) NewFile(id ID, n *inode.Inode, who *origin.Cred, flags int) *File {
	f := &File{table: t, ID: id, Inode: n, Who: who}
	if n.IsDir() {
		f.Flags, f.Listing = origin.ListingFlags, &Listing{}
	} else {
		f.Flags, f.Pages, f.shares = flags&inode.PassedFlags, n.Pages(), !Changes(flags)
	}
	return f
}

// Changes reports whether an open with the given flags may change the file.
func Changes(flags int) bool { return flags&(unix.O_ACCMODE|unix.O_TRUNC) != unix.O_RDONLY }

// Writes reports whether the file is open for writing.
func (f *File) Writes() bool { return f.Flags&unix.O_ACCMODE != unix.O_RDONLY }

// BypassesCache reports whether the kernel sends the open's writes without
// copying them into its pages. That saves a copy, and keeps an append in one
// piece. It suits only opens that cannot read, and so cannot map the file.
func (f *File) BypassesCache() bool { return f.Flags&unix.O_ACCMODE == unix.O_WRONLY }

func (f *File) usesPages() bool { return !f.BypassesCache() }

// DirectReader reports whether the file is open for reading with O_DIRECT. On NFS such a read goes to the server
// whatever size the client knows. The kernel ends it at the size that it has from us, so that must be the server's.
func (f *File) DirectReader() bool { return f.Flags&unix.O_DIRECT != 0 && f.usesPages() }

// Uncached reports whether the kernel must ask for the attributes before each of the open's reads.
func (f *File) Uncached() bool { return f.Strict || f.DirectReader() }

// MayBeMapped reports whether some open may have written to the inode's pages through a mapping.
func (f *File) MayBeMapped() bool {
	return f.opens.has(func(f *File) bool { return f.Flags&unix.O_ACCMODE == unix.O_RDWR })
}

// Add puts a new open in the table. It takes over fd, also if it fails.
func (f *File) Add(fd origin.FD) error {
	if f.Writes() && !opensOf(f.Inode).has((*File).Writes) {
		dropPages(fd)
	}
	return f.install(fd)
}

// list needs o.mu held.
func (f *File) list(o *opens) {
	f.opens, o.files = o, append(o.files, f)
	f.table.files.Store(f.ID, f)
	if f.at == nil {
		f.table.deferred.Add(1)
	}
}

// unlist begins a release, unless another call has. It returns the open's descriptor, if it has one.
func (f *File) unlist() (_ *origin.File, released bool) {
	o := f.opens
	o.mu.Lock()
	defer o.mu.Unlock()
	if f.ref == 0 {
		return nil, false
	}
	f.table.files.Delete(f.ID)
	f.table.ledger.Delete(f.ref)
	f.ref, o.files = 0, slices.DeleteFunc(o.files, func(other *File) bool { return other == f })
	o.releasing++
	if f.at == nil {
		f.table.deferred.Add(-1)
	}
	if f.due != nil {
		f.due.Stop()
	}
	return f.at, true
}

// Released reports whether the open has left the table.
func (f *File) Released() bool {
	f.opens.mu.Lock()
	defer f.opens.mu.Unlock()
	return f.ref == 0
}

// ErrDeferred is the error of TryHold for an open without a descriptor.
var ErrDeferred = errors.New("the open is deferred")

// TryHold holds the open's descriptor.
func (f *File) TryHold() (Held, error) {
	f.opens.mu.Lock()
	defer f.opens.mu.Unlock()
	switch {
	case f.ref == 0:
		return Held{}, unix.EIO
	case f.at == nil:
		return Held{}, ErrDeferred
	}
	f.at.Hold()
	return Held{f, f.at}, nil
}

// Hold is TryHold, but completes a deferred open. It takes a place in a gate for that.
func (f *File) Hold(ctx context.Context) (Held, error) {
	for {
		if h, err := f.holdUnchanged(ctx); !errors.Is(err, ErrOutdated) {
			return h, err
		}
	}
}

// holdUnchanged is Hold, but passes ErrOutdated on.
func (f *File) holdUnchanged(ctx context.Context) (Held, error) {
	for {
		if h, err := f.TryHold(); !errors.Is(err, ErrDeferred) {
			return h, err
		}
		if err := f.complete(ctx); err != nil {
			return Held{}, err
		}
	}
}

// Closing takes note of a program's close.
func (f *File) Closing() {
	f.Pages.Used(&f.View)
	f.opens.mu.Lock()
	defer f.opens.mu.Unlock()
	f.flushed = true
}

// Release ends an open. used says that the kernel has completed it. unlock runs on the origin, before the descriptor is closed.
func (f *File) Release(used bool, unlock func(*File)) {
	closer := f.Who
	if !f.Writes() && !f.Unshared() && f.Inode.Reopenable() { // there is no write, lock or removal to finish
		closer = origin.Agent()
	}
	at, released := f.unlist()
	if !released {
		return
	}
	f.Stride.Close()
	f.work.Wait()
	if f.Pages != nil {
		f.releasePages(used)
	}
	closeFile := func(*origin.Thread) error {
		unlock(f)
		if h := (Held{f, at}); f.Writes() && h.unflushed() { // a mapping's pages are written after the last close
			h.Flush()
		}
		at.Drop()
		return nil
	}
	if at != nil && f.Inode.As(context.Background(), closer, closeFile) != nil {
		_ = closeFile(nil) // as root, then: it must be closed
	}
	// Only now, so that the removal of a name finds the release to wait for.
	f.opens.mu.Lock()
	defer f.opens.unlock()
	f.opens.releasing--
}

func (f *File) releasePages(used bool) {
	if used {
		f.Pages.Used(&f.View)
	}
	if f.Writes() {
		f.Pages.CloseWriter()
	}
	if !f.opens.has(func(*File) bool { return true }) {
		f.Pages.Rest()
	}
}

// after runs do in a while, unless the open has been released by then.
func (f *File) after(delay time.Duration, do func()) *time.Timer {
	return time.AfterFunc(delay, func() {
		f.opens.mu.Lock()
		open := f.ref != 0
		if open {
			f.work.Add(1)
			defer f.work.Done()
		}
		f.opens.mu.Unlock()
		if open {
			do()
		}
	})
}
