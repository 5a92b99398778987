package openfile

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// flushAfter is how long a write under a lease waits in the origin's cache before it is sent and announced.
const flushAfter = 250 * time.Millisecond

// writes is what the origin's cache holds of the writes to one file.
type writes struct {
	// dirty says that the origin may have writes that it has not sent.
	dirty atomic.Bool
	// mapped says that a mapping's pages have been written.
	mapped atomic.Bool

	mu     sync.Mutex // guards cached, and is held through each write and flush
	cached run
}

// Write is how a write is made at the origin.
type Write struct {
	// Through is the open's descriptor, or another that holds its locks.
	Through *origin.File
	// Flags are those of pwritev2.
	Flags  int
	Direct bool
	// Mapped says that the kernel is writing a mapping's pages back.
	Mapped bool
}

// dropPages empties the origin's cache of a file, but for what it has yet to send.
func dropPages(fd origin.FD) { _ = unix.Fadvise(int(fd), 0, 0, unix.FADV_DONTNEED) } // fails only for a pipe

// WriteAt writes so that no other byte goes to the server. It reports whether all has gone past the origin's cache.
func (h Held) WriteAt(data []byte, offset int64, how Write) (total int, direct bool, err error) {
	w := &h.opens.writes
	w.mu.Lock()
	defer w.mu.Unlock()
	defer w.dirty.Store(true)
	if how.Mapped {
		w.mapped.Store(true)
	}
	appends, reads := how.Flags&unix.RWF_APPEND != 0, h.Flags&unix.O_ACCMODE == unix.O_RDWR || how.Through != h.At
	for direct = true; total < len(data) && err == nil; {
		part := data[total:]
		var size int64
		if appends || w.cached.padded || (offset|int64(len(part)))&(pageSize-1) != 0 {
			if size, err = h.sizeAfterWriteback(); err != nil {
				break
			}
		}
		if appends {
			offset = size
		}
		if w.cached.hinders(offset, size) {
			h.flushLocked()
			continue // which has brought the server's size
		}
		end := offset + int64(len(part))
		next, exact := w.cached.add(offset, end, size, reads)
		exact = exact && !how.Direct
		if !exact {
			// Once the first page has gone, the rest of a stream can be gathered again.
			if rest := pageEnd(offset); !how.Direct && offset < rest && rest < end && end >= size {
				part = part[:rest-offset]
			}
			next = run{}
			if w.cached.padded {
				h.flushLocked()
			}
		}
		var n int
		n, err = how.Through.WriteAt(part, offset, how.Flags, !exact)
		w.cached, direct = next, direct && !exact
		total, offset = total+n, offset+int64(n)
		if n < len(part) {
			w.cached.unknown = true
			break
		}
	}
	return total, direct, err
}

// sizeAfterWriteback returns the size that the origin will take the file to have at the next write.
// It waits for a padded page that is being sent, as that write would: the server's reply may change the size.
func (h Held) sizeAfterWriteback() (int64, error) {
	if cached := h.opens.writes.cached; cached.padded {
		h.FailWriters(unix.SyncFileRange(int(h.At.FD), PageStart(cached.to), pageSize, unix.SYNC_FILE_RANGE_WAIT_BEFORE))
	}
	a, err := h.At.Stat("", origin.Remembered)
	return int64(a.Size), err
}

// wroteAll reports whether the origin's cache may be read: it holds the whole file, as written here.
func (h Held) wroteAll() bool {
	w := &h.opens.writes
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.cached.from != 0 || w.cached.to == 0 {
		return false
	}
	a, err := h.At.Stat("", origin.Remembered)
	return err == nil && w.cached.to >= int64(a.Size)
}

// unflushed reports whether the file has been written since its last flush.
func (h Held) unflushed() bool {
	w := &h.opens.writes
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dirty.Load() || w.cached != run{}
}

// Flush sends the file's writes to the server, and tells the nodes that may have leases. WriteError reports on them.
func (h Held) Flush() {
	h.opens.writes.mu.Lock()
	h.flushLocked()
	h.opens.writes.mu.Unlock()
	h.Inode.Announce()
}

func (h Held) flushLocked() {
	w := &h.opens.writes
	w.dirty.Store(false)
	h.FailWriters(h.At.Flush())
	dropPages(h.At.FD)
	w.cached = run{}
}

// FlushSoon has the open's writes sent, though its program neither closes nor syncs it.
func (f *File) FlushSoon() {
	if !f.flushDue.CompareAndSwap(false, true) {
		return
	}
	f.after(flushAfter, func() {
		if h, err := f.TryHold(); err == nil {
			defer h.Drop()
			_ = f.Inode.FileSystem.Data.As(context.Background(), f.Who, func(*origin.Thread) error { // else its close does it
				f.flushDue.Store(false)
				h.Flush()
				return nil
			})
		}
	})
}

// Dirty reports whether the origin may have writes to the file that it has not sent.
func (f *File) Dirty() bool { return f.opens.writes.dirty.Load() }

// SetDirty says whether it has, after another call than write.
func SetDirty(n *inode.Inode, dirty bool) {
	if o := opensOf(n); o != nil {
		o.writes.dirty.Store(dirty)
	}
}

// MappingWritten reports whether a mapping's pages have been written to the file.
func (f *File) MappingWritten() bool { return f.opens.writes.mapped.Load() }

// DistrustCache follows any other call than write that may have changed the origin's cache of a file.
func DistrustCache(n *inode.Inode) {
	if o := opensOf(n); o != nil {
		w := &o.writes
		w.mu.Lock()
		defer w.mu.Unlock()
		w.cached.unknown = w.cached != run{} || w.dirty.Load()
	}
}

// FailWriters has every open of the file for writing hear of a failed write-back, unless err is nil.
// The kernel would tell whoever closes the file first, even a reader, and nobody else.
func (f *File) FailWriters(err error) {
	if err == nil {
		return
	}
	errno, isErrno := errors.AsType[unix.Errno](err)
	if !isErrno {
		errno = unix.EIO
	}
	f.opens.mu.Lock()
	for _, each := range f.opens.files {
		if each.Writes() {
			f.table.ledger.Words(each.ref)[wordWriteError].CompareAndSwap(0, uint64(errno))
		}
	}
	f.opens.mu.Unlock()
	f.table.warnWrite.Do(func() {
		name, _ := f.Inode.Path()
		f.table.log.Warn("the server has refused written data; programs that have the file open for writing hear of it at close or fsync", "path", name, "error", err)
	})
}

// WriteError returns the failure that the open has yet to hear of. As on NFS, each close reports it until a sync has.
func (f *File) WriteError() error {
	if errno := f.word(wordWriteError); errno != 0 {
		return unix.Errno(errno)
	}
	return nil
}

// ClearWriteError follows a sync that reports it.
func (f *File) ClearWriteError() {
	f.opens.mu.Lock()
	defer f.opens.mu.Unlock()
	if f.ref != 0 {
		f.table.ledger.Words(f.ref)[wordWriteError].Store(0)
	}
}
