package mount

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// handleID is the Unique of the request that made the handle. So it is never
// used again, and a later worker can tell whether the kernel has heard of it.
type handleID fusedev.Unique

// handle is one open of a file or directory.
type handle struct {
	id    handleID
	node  *node
	who   *origin.Cred // NFS reads and writes as the opener
	flags int
	// strict says that the opener takes the mount for a local disk. See askers.
	strict bool
	loan   atomic.Pointer[loan] // nil unless it has been one

	cache    *cache.File // of a regular file
	view     cache.View  // guarded by the cache.File
	listing  listing     // of a directory
	stride   stride
	flushDue atomic.Bool
	// work is what goes on for the handle outside any request. Its release waits for that.
	work sync.WaitGroup

	// Guarded by FS.mu.
	file *origin.File // nil while the handle is a loan
	ref  ledger.Ref   // 0 once released
	// shares says that its file may be other handles' too, and may be given up.
	shares   bool
	flushed  bool
	borrowed bool // by a locker
}

// held is a handle with a hold on the file that it had at one time.
type held struct {
	*handle
	file *origin.File
}

func (h *handle) writes() bool { return h.flags&unix.O_ACCMODE != unix.O_RDONLY }

// addHandle lets the kernel use a handle. It takes over fd, also if it fails.
func (o *op) addHandle(h *handle, fd origin.FD) error {
	if err := o.install(h, fd, newOpen); err != nil {
		return err
	}
	o.releaseUndelivered(o.call, h)
	return nil
}

// listOpen needs mu held.
func (fs *FS) listOpen(h *handle) {
	n := h.node
	fs.handles[h.id], n.opens = h, append(n.opens, h)
	if fs.index(n); h.strict {
		n.strictOpens++
		fs.strictOpens.Add(1)
	}
}

// unlistOpen needs mu held.
func (fs *FS) unlistOpen(h *handle) {
	n := h.node
	if n.opens = slices.DeleteFunc(n.opens, func(other *handle) bool { return other == h }); len(n.opens) == 0 {
		n.opens = nil
	}
	if h.strict {
		n.strictOpens--
		fs.strictOpens.Add(-1)
	}
}

func (fs *FS) releaseUndelivered(call *fusedev.Call, h *handle) {
	call.After(func(delivered bool) {
		if !delivered {
			fs.release(uint64(h.id), false)
		}
	})
}

// handle returns a handle, and whether it is a loan.
func (fs *FS) handle(id uint64) (h *handle, lent bool, err error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if h = fs.handles[handleID(id)]; h == nil {
		return nil, false, unix.EIO // see FS.lose
	}
	return h, h.file == nil, nil
}

var errLent = errors.New("the handle is a loan")

// holdOpen returns a handle whose file the caller must drop, or errLent.
func (fs *FS) holdOpen(id handleID) (held, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	switch h := fs.handles[id]; {
	case h == nil:
		return held{}, unix.EIO
	case h.file == nil:
		return held{handle: h}, errLent
	default:
		h.file.Hold()
		return held{h, h.file}, nil
	}
}

// hold is holdOpen, but calls a loan in. It takes a place in a gate for that.
func (fs *FS) hold(ctx context.Context, id uint64) (held, error) {
	for {
		h, err := fs.holdOpen(handleID(id))
		if !errors.Is(err, errLent) {
			return h, err
		}
		if err := fs.callIn(ctx, h.handle); err != nil && !errors.Is(err, errOutdated) {
			return held{}, err
		}
	}
}

// onHandle runs do as the user who opened the file.
func (fs *FS) onHandle(g gate, header *fuse.InHeader, id uint64, do func(*op, held) error) fuse.Status {
	h, err := fs.hold(fs.Conn.Call(header), id)
	if err != nil {
		return fs.status(err)
	}
	defer h.file.Drop()
	return fs.as(g, h.who, header, func(o *op) error { return do(o, h) })
}

// Flush is part of fuse.RawFileSystem. It is every close, so when it returns
// the data is on the server or the error has been reported.
func (fs *FS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h, _, err := fs.handle(in.Fh)
	if err != nil {
		return fs.status(err)
	}
	h.cache.Used(&h.view)
	fs.mu.Lock()
	h.flushed = true
	locked := h.node.lockers[lockOwner(in.LockOwner)] != nil
	fs.mu.Unlock()
	if !h.writes() && !locked {
		return fuse.OK
	}
	var writer held
	g := forNames // which does not wait behind slow reads
	if h.writes() {
		if writer, err = fs.holdOpen(h.id); err != nil {
			return fs.status(err)
		}
		defer writer.file.Drop()
		defer fs.modeOf(h.node).flushed(h.node)
		g = forData
	}
	// This must happen even if the caller has been killed meanwhile.
	return fs.status(h.node.onOrigin(context.Background(), g, h.who, func(*op) error {
		if h.writes() {
			fs.flush(writer)
		}
		// Any close ends all of a process's fcntl locks on the file.
		fs.dropLockers(h.node, func(l *locker) bool { return l.owner == lockOwner(in.LockOwner) })
		return fs.writeError(h)
	}))
}

// Release is part of fuse.RawFileSystem.
func (fs *FS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { fs.release(in.Fh, true) }

// ReleaseDir is part of fuse.RawFileSystem.
func (fs *FS) ReleaseDir(in *fuse.ReleaseIn) { fs.release(in.Fh, true) }

// release closes a handle. used says that the kernel has completed its open.
func (fs *FS) release(id uint64, used bool) {
	fs.mu.Lock()
	h := fs.handles[handleID(id)]
	if h == nil {
		fs.mu.Unlock()
		return
	}
	n := h.node
	delete(fs.handles, h.id)
	fs.Ledger.Delete(h.ref)
	h.ref = 0
	file := h.file
	if file == nil {
		fs.unlistLoan(h)
	} else {
		fs.unlistOpen(h)
	}
	n.releasing++
	last := len(n.opens)+len(fs.loans[n]) == 0
	fs.mu.Unlock()
	h.loan.Load().stop()
	fs.dropGuesses(h)
	h.work.Wait()

	if h.cache != nil {
		if used {
			h.cache.Used(&h.view)
		}
		if h.writes() {
			h.cache.CloseWriter()
		}
		if last {
			h.cache.Rest()
		}
	}
	closeFile := func(*op) error {
		// What is left of fcntl locks belongs to the open file itself.
		fs.dropLockers(n, func(l *locker) bool { return l.handle == h })
		if h.writes() && fs.unflushed(n) { // a mapping's pages are written after the last close
			fs.flush(held{h, file})
			fs.modeOf(n).flushed(n)
		}
		file.Drop()
		return nil
	}
	if file != nil && n.onOrigin(context.Background(), forNames, h.who, closeFile) != nil {
		_ = closeFile(nil) // as root, then: it must be closed
	}
	// Only now, so that the removal of a name finds the release to wait for.
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if n.releasing--; !n.isDir() && n.releasing == 0 && len(n.opens)+len(fs.loans[n]) == 0 {
		n.keepOpen = false
		fs.unindex(n)
	}
}

// backstage adds to a handle's work, unless it has been released. The caller then calls h.work.Done.
func (fs *FS) backstage(h *handle) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if h.ref != 0 {
		h.work.Add(1)
	}
	return h.ref != 0
}

// awaitRemovable precedes the removal of a name. If our descriptor were still open
// after the program's close, NFS would leave a .nfsXXXX file behind.
func (fs *FS) awaitRemovable(call *fusedev.Call, at place) {
	if n := fs.named(at); n != nil && !n.isDir() {
		fs.awaitCloses(call, n, func(*handle) bool { return true })
	}
}

// awaitCloses waits for the release of those of a node's files that have been closed. matters is called with mu held.
func (fs *FS) awaitCloses(call *fusedev.Call, n *node, matters func(*handle) bool) {
	var closed []uint64
	fs.mu.Lock()
	for _, h := range slices.Concat(n.opens, fs.loans[n]) {
		if h.flushed && matters(h) {
			closed = append(closed, uint64(h.id))
		}
	}
	fs.mu.Unlock()
	call.AwaitCloses(n.id, closed)
}
