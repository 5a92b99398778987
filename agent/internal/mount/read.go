package mount

import (
	"context"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
)

// reader is one open as the fetcher sees it.
type reader struct {
	fs     *FS
	handle *handle
	direct bool
}

func (r reader) ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (int, error) {
	return r.readAt(ctx, p, offset, atLeast, nil)
}

// readAt calls a loan in if it must, and runs check, unless that is nil, after the read.
func (r reader) readAt(ctx context.Context, p []byte, offset int64, atLeast int, check func(*origin.File) error) (n int, err error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	start := time.Now()
	h, err := r.fs.holdOpen(r.handle.id)
	for errors.Is(err, errLent) {
		if err = r.fs.callIn(ctx, h.handle); err == nil {
			h, err = r.fs.holdOpen(h.id)
		}
	}
	if err != nil {
		return 0, err
	}
	defer h.file.Drop()
	err = h.node.onOrigin(ctx, forData, h.who, func(*op) (err error) {
		if n, err = h.file.ReadAt(p, offset, atLeast, r.direct || !r.fs.wroteAll(h)); err == nil && check != nil {
			err = check(h.file)
		}
		return err
	})
	if err == nil {
		r.fs.Meter.Origin.Since(start)
	}
	return n, err
}

// alone fills p without the cache and the peers.
func (r reader) alone(ctx context.Context, mode mode, p []byte, offset int64) (int, error) {
	from, err := mode.read(r, r.handle.cache.Version())
	if err != nil {
		return 0, err
	}
	return r.fs.Fetcher.FromOrigin(ctx, from, p, offset)
}

// fill fills a miss that has flights.
func (r reader) fill(ctx context.Context, mode mode, m *cache.Miss) (int, error) {
	from, err := mode.read(r, m.Version)
	if err != nil {
		m.Refuse()
		return 0, err
	}
	if l := r.handle.loan.Load(); l != nil && l.grant != nil && l.version == m.Version {
		if content := l.grant.Content(); content != nil {
			return r.fs.Fetcher.Supply(m, content.Data, content.Sums, l.grant.FromPeer), nil
		}
	}
	return r.fs.Fetcher.Fill(ctx, m, from)
}

// verifier is a reader that gives the bytes of one version or none.
type verifier struct {
	reader
	version pagemesh.Version
}

// Confirms makes it a pages.Confirming.
func (verifier) Confirms() {}

func (v verifier) ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (int, error) {
	return v.readAt(ctx, p, offset, atLeast, func(file *origin.File) error {
		a, err := file.Stat("", origin.FromServer)
		if err == nil && a.Version() != v.version {
			err = unix.ESTALE
		}
		return err
	})
}

// Read is part of fuse.RawFileSystem. A short reply tells the kernel that the
// file ends there, so it is short only if the origin says so.
func (fs *FS) Read(_ <-chan struct{}, in *fuse.ReadIn, into []byte) (fuse.ReadResult, fuse.Status) {
	h, _, err := fs.handle(in.Fh)
	if err != nil {
		return nil, fs.status(err)
	}
	call, mode := fs.Conn.Call(&in.InHeader), fs.modeOf(h.node)

	var n int
	// Only the READs of O_DIRECT have a lock owner, and only they leave no page behind.
	if in.ReadFlags&fuse.READ_LOCKOWNER != 0 {
		n, err = reader{fs, h, true}.alone(call, mode, into, int64(in.Offset))
	} else {
		n, err = fs.miss(call, h, mode, into, int64(in.Offset))
	}
	if errors.Is(err, errOutdated) || errors.Is(err, pages.ErrShrunk) {
		// Peers may still be copying from the buffer. After this, none of those copies is sent.
		h.cache.Retire()
		n, err = reader{fs, h, !h.cache.Writing()}.alone(call, mode, into, int64(in.Offset))
	}
	if err != nil {
		return nil, fs.status(err)
	}
	fs.Meter.Files.Add(h.node.fileID(), meter.Traffic{Fetched: uint64(n)})
	if n < len(into) {
		fs.shortened(call, h, int64(in.Offset)+int64(n), in.ReadFlags&fuse.READ_LOCKOWNER != 0)
	}
	return fusedev.Filled(n), fuse.OK
}

// miss fills pages of the page cache.
func (fs *FS) miss(call *fusedev.Call, h *handle, mode mode, into []byte, offset int64) (int, error) {
	// The origin keeps no second copy, except of a file that is being written here. See FS.wroteAll.
	from := reader{fs, h, !h.cache.Writing()}
	if offset%pagemesh.PageSize != 0 || len(into)%pagemesh.PageSize != 0 {
		h.cache.Retire() // no known kernel does this
		return from.alone(call, mode, into, offset)
	}
	if n, ok := fs.guessed(call, h, into, offset); ok {
		return n, nil
	}
	m := h.cache.Begin(&h.view, from.direct && fs.allowsDirect(h), offset, call.Buffer())
	call.After(func(bool) { m.End() })
	if len(m.Flights) == 0 {
		n, err := from.alone(call, mode, into, offset)
		if err == nil && n > 0 && m.Doubted {
			m.Renew(call, &h.view)
		}
		return n, err
	}
	return from.fill(call, mode, m)
}

// allowsDirect reports whether the origin is known to allow reads past its page cache.
func (fs *FS) allowsDirect(h *handle) bool {
	fs.mu.Lock()
	file := h.file
	fs.mu.Unlock()
	return file != nil && file.Direct()
}
