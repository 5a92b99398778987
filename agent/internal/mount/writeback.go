package mount

import (
	"errors"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// writes is what the origin's cache holds of the writes to one file. See run.
type writes struct {
	mu     sync.Mutex // guards the rest, and is held through each write and flush
	cached run
	// mapped says that a mapping's pages have been written.
	mapped bool
}

// beginWrites precedes an open for writing.
func (fs *FS) beginWrites(n *node, fd origin.FD) {
	fs.mu.Lock()
	first := !slices.ContainsFunc(n.opens, (*handle).writes)
	if n.writes == nil {
		n.writes = &writes{}
	}
	fs.mu.Unlock()
	if first {
		dropPages(fd)
	}
}

// dropPages empties the origin's cache of a file, but for what it has yet to send.
func dropPages(fd origin.FD) { _ = unix.Fadvise(int(fd), 0, 0, unix.FADV_DONTNEED) } // fails only for a pipe

// writesOf returns nil if the file has never been open for writing.
func (fs *FS) writesOf(n *node) *writes {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.writes
}

// writeExactly writes so that no other byte goes to the server. It reports whether all has gone past the origin's cache.
func (fs *FS) writeExactly(h held, file *origin.File, data []byte, offset int64, how writing) (total int, direct bool, err error) {
	w := fs.writesOf(h.node)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.mapped = w.mapped || how.mapped
	appends, reads := how.flags&unix.RWF_APPEND != 0, h.flags&unix.O_ACCMODE == unix.O_RDWR || file != h.file
	for direct = true; total < len(data) && err == nil; {
		part := data[total:]
		var size int64
		if appends || w.cached.padded || (offset|int64(len(part)))&(pageSize-1) != 0 {
			if size, err = fs.sizeAfterWriteback(h, w); err != nil {
				break
			}
		}
		if appends {
			offset = size
		}
		if w.cached.hinders(offset, size) {
			fs.flushLocked(h, w)
			continue // which has brought the server's size
		}
		end := offset + int64(len(part))
		next, exact := w.cached.add(offset, end, size, reads)
		if exact = exact && !how.direct; !exact {
			// Once the first page has gone, the rest of a stream can be gathered again.
			if rest := pageEnd(offset); !how.direct && offset < rest && rest < end && end >= size {
				part = part[:rest-offset]
			}
			if next = (run{}); w.cached.padded {
				fs.flushLocked(h, w)
			}
		}
		var n int
		n, err = file.WriteAt(part, offset, how.flags, !exact)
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
func (fs *FS) sizeAfterWriteback(h held, w *writes) (int64, error) {
	if w.cached.padded {
		fs.failWriters(h.node, unix.SyncFileRange(int(h.file.FD), pageStart(w.cached.to), pageSize, unix.SYNC_FILE_RANGE_WAIT_BEFORE))
	}
	a, err := h.file.Stat("", origin.Remembered)
	return int64(a.Size), err
}

// wroteAll reports whether the origin's cache may be read: it holds the whole file, as written here.
func (fs *FS) wroteAll(h held) bool {
	w := fs.writesOf(h.node)
	if w == nil {
		return false
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	a, err := h.file.Stat("", origin.Remembered)
	return err == nil && w.cached.from == 0 && w.cached.to > 0 && w.cached.to >= int64(a.Size)
}

// unflushed reports whether a file has been written since its last flush.
func (fs *FS) unflushed(n *node) bool {
	w := fs.writesOf(n)
	w.mu.Lock()
	defer w.mu.Unlock()
	return n.dirty.Load() || w.cached != run{}
}

// flush sends a file's writes to the server. FS.writeError reports on them.
func (fs *FS) flush(h held) {
	w := fs.writesOf(h.node)
	w.mu.Lock()
	defer w.mu.Unlock()
	fs.flushLocked(h, w)
}

func (fs *FS) flushLocked(h held, w *writes) {
	h.node.dirty.Store(false)
	fs.failWriters(h.node, h.file.Flush())
	dropPages(h.file.FD)
	w.cached = run{}
}

// loseRun follows any other call than write that may have changed the origin's cache of a file.
func (fs *FS) loseRun(n *node) {
	if w := fs.writesOf(n); w != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.cached.unknown = w.cached != run{} || n.dirty.Load()
	}
}

// failWriters has every open for writing hear of a failed write-back, unless err is nil.
// The kernel would tell whoever closes the file first, even a reader, and nobody else.
func (fs *FS) failWriters(n *node, err error) {
	if err == nil {
		return
	}
	errno, isErrno := errors.AsType[unix.Errno](err)
	if !isErrno {
		errno = unix.EIO
	}
	fs.mu.Lock()
	for _, h := range n.opens {
		if h.writes() {
			fs.Ledger.Words(h.ref)[wordWriteError].CompareAndSwap(0, uint64(errno))
		}
	}
	fs.mu.Unlock()
	fs.warnWrite.Do(func() {
		name, _ := n.path()
		fs.Log.Warn("the server has refused written data; programs that have the file open for writing hear of it at close or fsync", "path", name, "error", err)
	})
}

// writeError returns the failure that an open has yet to hear of. As on NFS, each close reports it until a sync has.
func (fs *FS) writeError(h *handle) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if h.ref != 0 {
		if errno := fs.Ledger.Words(h.ref)[wordWriteError].Load(); errno != 0 {
			return unix.Errno(errno)
		}
	}
	return nil
}

func (fs *FS) clearWriteError(h *handle) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if h.ref != 0 {
		fs.Ledger.Words(h.ref)[wordWriteError].Store(0)
	}
}
