package openfile

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Direct is an open as a source of pages. It reads past the origin's page cache, which so keeps no second copy.
type Direct struct{ *File }

// ReadAt reads into p until it has at least the given number of bytes, or the file ends.
func (d Direct) ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (int, error) {
	return d.readAt(ctx, func(h Held) (int, error) { return h.At.ReadAt(p, offset, atLeast, true) })
}

// Written is Direct for a file that is being written here. It reads the origin's cache if that holds nothing else.
type Written struct{ *File }

// ReadAt is as for Direct.
func (w Written) ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (int, error) {
	return w.readAt(ctx, func(h Held) (int, error) { return h.At.ReadAt(p, offset, atLeast, !h.wroteAll()) })
}

// Verified is Direct, but gives the bytes of one version or none.
type Verified struct {
	*File
	Version pagemesh.Version
}

// Confirms says that the server has shown the version after each read.
func (Verified) Confirms() {}

// ReadAt is as for Direct.
func (v Verified) ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (int, error) {
	return v.readAt(ctx, func(h Held) (int, error) {
		n, err := h.At.ReadAt(p, offset, atLeast, true)
		if err != nil {
			return n, err
		}
		a, err := h.At.Stat("", origin.FromServer)
		if err == nil && a.Version() != v.Version {
			err = unix.ESTALE
		}
		return n, err
	})
}

// readAt completes a deferred open if it must, and runs read as the opener.
func (f *File) readAt(ctx context.Context, read func(Held) (int, error)) (n int, _ error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	start := time.Now()
	h, err := f.holdUnchanged(ctx)
	if err != nil {
		return 0, err
	}
	defer h.Drop()
	err = f.Inode.FileSystem.Data.As(ctx, f.Who, func(*origin.Thread) (err error) {
		n, err = read(h)
		return err
	})
	if err == nil {
		f.table.Reads.Since(start)
	}
	return n, err
}

// ReadsDirectly reports whether the origin is known to allow reads past its page cache.
func (f *File) ReadsDirectly() bool {
	f.opens.mu.Lock()
	at := f.at
	f.opens.mu.Unlock()
	return at != nil && at.Direct()
}

// Revalidate follows a lock or a sync, after which a program expects to see all that was
// written before. It reports whether the kernel's pages are still good.
func (h Held) Revalidate() bool {
	if h.Pages.Writing() {
		DistrustCache(h.Inode) // the origin may have dropped its pages, or read some
		return false
	}
	since := cache.Now()
	a, err := h.At.Stat("", origin.FromServer)
	if err != nil {
		h.Pages.Retire()
		return false
	}
	h.Pages.Observe(a.Version(), since)
	h.Pages.Used(&h.View)
	return h.Inode.SurelyInformed(&a) && h.Pages.Clean() && h.Pages.Unchanged(a.Version())
}
