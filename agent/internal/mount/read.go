package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/agent/internal/prefetch"
)

// Read gives a short reply only if the origin says that the file ends there, because the kernel takes it so.
func (fs *FS) Read(_ <-chan struct{}, in *fuse.ReadIn, into []byte) (fuse.ReadResult, fuse.Status) {
	file, err := fs.Files.Get(in.Fh)
	if err != nil {
		return nil, fs.status(err)
	}
	// Only the READs of O_DIRECT have a lock owner, and only they leave no page behind.
	r := reading{fs, fs.Conn.Call(&in.InHeader), file, into, int64(in.Offset), in.ReadFlags&fuse.READ_LOCKOWNER != 0}
	n, err := r.read()
	if errors.Is(err, openfile.ErrOutdated) || errors.Is(err, pages.ErrShrunk) {
		// Peers may still be copying from the buffer. After this, none of those copies is sent.
		file.Pages.Retire()
		n, err = r.fromOrigin()
	}
	if err != nil {
		return nil, fs.status(err)
	}
	fs.Meter.Files.Add(file.Inode.File(), meter.Traffic{Fetched: uint64(n)})
	if n < len(into) {
		r.endsAt(r.offset + int64(n))
	}
	return fusedev.Filled(n), fuse.OK
}

// reading is one READ.
type reading struct {
	*FS
	call   *fusedev.Call
	file   *openfile.File
	into   []byte
	offset int64
	direct bool
}

func (r reading) read() (int, error) {
	if r.direct {
		return r.fromOrigin()
	}
	file := r.file
	if r.offset%pagemesh.PageSize != 0 || len(r.into)%pagemesh.PageSize != 0 {
		file.Pages.Retire() // no known kernel does this
		return r.fromOrigin()
	}
	if n, ok := r.prefetched(); ok {
		return n, nil
	}
	miss := file.Pages.Begin(&file.View, file.ReadsDirectly(), r.offset, r.call.Buffer())
	r.call.After(func(bool) { miss.End() })
	if len(miss.Flights) > 0 {
		return r.fill(r.call, file, miss)
	}
	n, err := r.fromOrigin()
	if err == nil && n > 0 && miss.Doubted {
		miss.Renew(r.call, &file.View)
	}
	return n, err
}

// fill fills a miss that may be shared.
func (fs *FS) fill(ctx context.Context, file *openfile.File, miss *cache.Miss) (int, error) {
	origin, err := originOf(file, miss.Version, false)
	if err != nil {
		miss.Refuse()
		return 0, err
	}
	if d := file.Deferral(); d != nil && d.Grant != nil && d.Version == miss.Version {
		if content := d.Grant.Content(); content != nil {
			return fs.Fetcher.Supply(miss, content.Data, content.Sums, d.Grant.FromPeer), nil
		}
	}
	return fs.Fetcher.Fill(ctx, miss, origin)
}

// fromOrigin reads without the cache and the peers.
func (r reading) fromOrigin() (int, error) {
	origin, err := originOf(r.file, r.file.Pages.Version(), r.direct)
	if err != nil {
		return 0, err
	}
	return r.Fetcher.FromOrigin(r.call, origin, r.into, r.offset)
}

// originOf returns the source of a version's pages that no peer has, or refuses that version.
func originOf(file *openfile.File, v pagemesh.Version, direct bool) (pages.Origin, error) {
	mode, writing, deferral := file.Inode.Mode(), file.Pages.Writing(), file.Deferral()
	// A new worker may know of no version, and a page fault does not ask for one first.
	if v == (pagemesh.Version{}) && deferral != nil {
		v = deferral.Version
	}
	switch {
	case writing && !direct && !mode.Exact():
		return openfile.Written{File: file}, nil
	case writing || !mode.Immutable() || v == (pagemesh.Version{}):
		return openfile.Direct{File: file}, nil
	case deferral != nil && deferral.Version != v:
		return nil, unix.ESTALE
	}
	return openfile.Verified{File: file, Version: v}, nil
}

// prefetched fills the READ from a fetch that was made ahead, if there is one, and starts the next.
func (r reading) prefetched() (n int, ok bool) {
	fs, file, offset, length := r.FS, r.file, r.offset, int64(len(r.into))
	hit, striding := file.Stride.Note(offset, length)
	if striding {
		fill := func(ctx context.Context, miss *cache.Miss) (int, error) { return fs.fill(ctx, file, miss) }
		file.Stride.Advance(prefetch.Source{Limits: fs.strides, Pages: file.Pages, View: &file.View, Fill: fill})
	}
	if hit != nil {
		n, ok = hit.Copy(r.call, r.into, offset)
	}
	if ok {
		r.call.After(func(bool) { hit.End(offset, length) })
	}
	return n, ok
}

// endsAt follows a READ that has ended at size. The kernel takes the file to end there, unless
// other attributes have come in between. Then the padding of the last page would pass for data.
// And what a direct read has not got, it looks for in the pages.
func (r reading) endsAt(size int64) {
	if !r.file.Inode.EndsAt(size) {
		return
	}
	r.file.Pages.Retire()
	outside, tail := r.Outside, fusedev.Span{Node: r.file.Inode.ID, Offset: openfile.PageStart(size)}
	purge := func() { _ = outside.Purge(context.Background(), tail) } // fails only if the mount is gone
	if r.direct {
		r.call.Before(purge)
	} else { // it waits for this READ's pages
		r.call.After(func(bool) { go purge() })
	}
}

// Lseek is sent for SEEK_DATA and SEEK_HOLE.
func (fs *FS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	// cp looks for the holes of every file. One that has none by its blocks need not be opened for that.
	file, err := fs.Files.Get(in.Fh)
	if err != nil {
		return fs.status(err)
	}
	if d := file.Deferral(); d != nil && d.Grant != nil && file.Deferred() && file.Pages.Version() == d.Version {
		switch a := d.Grant.Attr; {
		case in.Offset >= a.Size:
			return fuse.Status(unix.ENXIO)
		case a.Blocks*512 < a.Size:
		case in.Whence == unix.SEEK_HOLE:
			out.Offset = a.Size
			return fuse.OK
		default:
			out.Offset = in.Offset
			return fuse.OK
		}
	}
	return fs.asOpener(&in.InHeader, in.Fh, func(_ *request, file openfile.Held) error {
		offset, err := unix.Seek(int(file.At.FD), int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}
