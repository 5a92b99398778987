package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/conduit"
	"github.com/pagemesh/pagemesh/agent/internal/fetch"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// maxCopy bounds one copy_file_range, so that its caller can be interrupted between them.
const maxCopy = 64 << 20

// reader is one open as the fetcher sees it.
type reader struct {
	fs     *FS
	handle *handle
	direct bool
}

func (r reader) ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (n int, err error) {
	err = r.fs.data.As(ctx, r.handle.who, func(*origin.Thread) (err error) {
		n, err = r.handle.file.ReadAt(p, offset, atLeast, r.direct)
		return err
	})
	return n, err
}

// Read is part of fuse.RawFileSystem. A short reply tells the kernel that the
// file ends there, so it is short only if the origin says so.
func (fs *FS) Read(_ <-chan struct{}, in *fuse.ReadIn, into []byte) (fuse.ReadResult, fuse.Status) {
	h, err := fs.hold(in.Fh)
	if err != nil {
		return nil, fs.status(err)
	}
	defer h.file.Drop()
	call := fs.Conduit.Call(&in.InHeader)
	fs.beginRead(call, h)

	var n int
	// Only the READs of O_DIRECT have a lock owner, and only they leave no page behind.
	if in.ReadFlags&fuse.READ_LOCKOWNER != 0 {
		n, err = fs.Fetcher.FromOrigin(call, reader{fs, h, true}, into, int64(in.Offset))
	} else {
		n, err = fs.miss(call, h, into, int64(in.Offset))
	}
	if err != nil {
		return nil, fs.status(err)
	}
	if n < len(into) {
		fs.shortened(h.node, int64(in.Offset)+int64(n))
	}
	return fuse.ReadResultData(into[:n]), fuse.OK
}

// miss fills pages of the page cache.
func (fs *FS) miss(call *conduit.Call, h *handle, into []byte, offset int64) (int, error) {
	// The origin keeps no second copy, except of a file that is being written here.
	from := reader{fs, h, !h.cache.Writing()}
	if offset%pagemesh.PageSize != 0 || len(into)%pagemesh.PageSize != 0 {
		h.cache.Retire() // no known kernel does this
		return fs.Fetcher.FromOrigin(call, from, into, offset)
	}
	m := h.cache.Begin(&h.view, from.direct && h.file.Direct(), offset, call.Buffer())
	call.After(func(bool) { m.End() })
	if len(m.Flights) == 0 {
		n, err := fs.Fetcher.FromOrigin(call, from, into, offset)
		if err == nil && n > 0 && m.Doubted {
			m.Renew(call, &h.view)
		}
		return n, err
	}
	n, err := fs.Fetcher.Fill(call, m, from)
	if errors.Is(err, fetch.ErrShrunk) {
		// Peers may still be copying from the buffer. After this, none of those copies is sent.
		h.cache.Retire()
		return fs.Fetcher.FromOrigin(call, from, into, offset)
	}
	return n, err
}

// shortened takes note that the kernel may now take the file to end at size.
func (fs *FS) shortened(n *node, size int64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if size < n.told.size {
		n.told.doubt = true
	}
}

// Write is part of fuse.RawFileSystem. The data is the origin's before the reply.
func (fs *FS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	var (
		n       int
		purge   bool
		mapped  = in.WriteFlags&fuse.WRITE_CACHE != 0
		appends = !mapped && in.Flags&unix.O_APPEND != 0
		direct  = !mapped && !appends && in.Flags&unix.O_DIRECT != 0
	)
	status := fs.onHandle(fs.data, &in.InHeader, in.Fh, func(o *op, h *handle) (err error) {
		flags := 0
		if appends {
			// The kernel's offset is its own idea of the end, which another client may have moved.
			flags = unix.RWF_APPEND
			o.call.Commit()
		}
		n, err = h.file.WriteAt(data, int64(in.Offset), flags, direct || !mapped && !appends && fs.sharesPage(h, int64(in.Offset), len(data)))
		o.node.dirty.Store(true)
		if n == 0 {
			return err
		}
		fs.grown(o.node, int64(in.Offset)+int64(n))
		purge = h.bypassesCache() && fs.hasReaders(o.node)
		if mapped {
			return err // nobody would write the rest
		}
		return nil
	})
	if purge {
		span := conduit.Span{Node: conduit.Node(in.NodeId), Offset: int64(in.Offset), Length: int64(n)}
		if appends {
			span.Length = 0
		}
		status = fs.status(fs.Outside.Purge(fs.Conduit.Call(&in.InHeader), span))
	}
	return uint32(n), status
}

// sharesPage reports whether a write changes part of a page that another node
// may be writing too. If the open can read, NFS would fetch that page and send
// all of it back, undoing the other's bytes; so such a write goes past its cache.
// Under a lock NFS takes that care itself.
func (fs *FS) sharesPage(h *handle, offset int64, length int) bool {
	within := func(edge int64) bool { return edge%pagemesh.PageSize != 0 && edge < h.sizeAtOpen }
	if h.flags&unix.O_ACCMODE != unix.O_RDWR || !within(offset) && !within(offset+int64(length)) {
		return false
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return len(h.node.lockers) == 0
}

// Fsync is part of fuse.RawFileSystem.
func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.onHandle(fs.data, &in.InHeader, in.Fh, func(o *op, h *handle) error {
		o.node.dirty.Store(false)
		// fsync reports an error only once, so a second one after a crash would
		// hide it. A flush does the slow part, and leaves the error in place.
		var flushed error
		if h.writes() {
			if flushed = h.file.Flush(); flushed != nil {
				o.call.Commit()
			}
		}
		sync := unix.Fsync
		if in.FsyncFlags&1 != 0 {
			sync = unix.Fdatasync
		}
		return errors.Join(origin.Retry(func() error { return sync(int(h.file.FD)) }), flushed)
	})
}

// FsyncDir is part of fuse.RawFileSystem.
func (fs *FS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.Fsync(cancel, in)
}

// Fallocate is part of fuse.RawFileSystem.
func (fs *FS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.onHandle(fs.data, &in.InHeader, in.Fh, func(o *op, h *handle) error {
		err := origin.Retry(func() error { return unix.Fallocate(int(h.file.FD), in.Mode, int64(in.Offset), int64(in.Length)) })
		if err == nil && in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
			fs.grown(o.node, int64(in.Offset+in.Length))
		}
		return err
	})
}

// Lseek is part of fuse.RawFileSystem. The kernel sends it for SEEK_DATA and SEEK_HOLE.
func (fs *FS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return fs.onHandle(fs.names, &in.InHeader, in.Fh, func(_ *op, h *handle) error {
		offset, err := unix.Seek(int(h.file.FD), int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}

// CopyFileRange is part of fuse.RawFileSystem. An NFSv4.2 server makes the copy itself.
func (fs *FS) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	var n int
	status := fs.onHandle(fs.data, &in.InHeader, in.FhOut, func(_ *op, to *handle) error {
		from, err := fs.hold(in.FhIn)
		if err != nil {
			return err
		}
		defer from.file.Drop()
		source, target := int64(in.OffIn), int64(in.OffOut)
		err = origin.Retry(func() (err error) {
			n, err = unix.CopyFileRange(int(from.file.FD), &source, int(to.file.FD), &target, int(min(in.Len, maxCopy)), 0)
			return err
		})
		if errors.Is(err, unix.EINVAL) {
			return unix.EXDEV // O_DIRECT may be in the way; with this the kernel copies by itself
		}
		if n > 0 {
			to.node.dirty.Store(true)
			fs.grown(to.node, target)
		}
		return err
	})
	return uint32(max(n, 0)), status
}
