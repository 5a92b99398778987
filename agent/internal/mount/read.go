package mount

import (
	"context"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/conduit"
	"github.com/pagemesh/pagemesh/agent/internal/fetch"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// reader is one open as the fetcher sees it.
type reader struct {
	fs     *FS
	handle *handle
	direct bool
}

func (r reader) ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (n int, err error) {
	start := time.Now()
	err = r.fs.data.As(ctx, r.handle.who, func(*origin.Thread) (err error) {
		n, err = r.handle.file.ReadAt(p, offset, atLeast, r.direct)
		return err
	})
	if err == nil {
		r.fs.Meter.Origin.Since(start)
	}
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
	fs.Meter.Files.Add(h.node.fileID(), meter.Traffic{Fetched: uint64(n)})
	if n < len(into) {
		fs.shortened(h.node, int64(in.Offset)+int64(n))
	}
	return conduit.Filled(n), fuse.OK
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
