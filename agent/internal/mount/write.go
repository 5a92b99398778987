package mount

import (
	"cmp"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/once"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// maxCopy bounds one copy_file_range, so that its caller can be interrupted between them.
const maxCopy = 64 << 20

// Write gives the data to the origin before it replies.
func (fs *FS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	var n int
	status := fs.forOpener(&in.InHeader, in.Fh, func(r *request, file openfile.Held) error {
		span := fusedev.Span{Node: r.inode.ID, Offset: int64(in.Offset), Length: int64(len(data))}
		if in.Flags&unix.O_APPEND != 0 {
			span.Length = 0
		}
		// A page that a mapping has changed would later be written back whole, over this write.
		if file.BypassesCache() && file.MayBeMapped() {
			if err := fs.Outside.Purge(r.call, span); err != nil {
				return err
			}
		}
		err := r.onOriginData(func() (err error) {
			n, err = r.write(file, in, data)
			return err
		})
		switch {
		case err != nil && in.WriteFlags&fuse.WRITE_CACHE != 0:
			file.FailWriters(unix.Errno(fs.status(err)))
			n = len(data)
			return nil
		case err == nil && file.BypassesCache() && r.inode.Opens().HasReaders():
			return fs.Outside.Purge(r.call, span)
		}
		return err
	})
	return uint32(n), status
}

// howToWrite returns what a request and its file's mode ask for.
func howToWrite(in *fuse.WriteIn, mode inode.Mode) openfile.Write {
	w := openfile.Write{Mapped: in.WriteFlags&fuse.WRITE_CACHE != 0}
	appends := !w.Mapped && in.Flags&unix.O_APPEND != 0
	// For writes that pass its cache, the kernel sends no FSYNC.
	if in.Flags&unix.O_SYNC == unix.O_SYNC {
		w.Flags = unix.RWF_SYNC
	} else if in.Flags&unix.O_DSYNC != 0 || mode.WritesThrough() {
		w.Flags = unix.RWF_DSYNC
	}
	// Once they have been synced, other nodes may overwrite the bytes. So the origin's cache must not keep them.
	w.Direct = w.Flags != 0 || !w.Mapped && !appends && in.Flags&unix.O_DIRECT != 0
	if appends {
		// The kernel's offset is its own idea of the end, which another client may have moved.
		w.Flags |= unix.RWF_APPEND
	}
	return w
}

func (r *request) write(file openfile.Held, in *fuse.WriteIn, data []byte) (done int, err error) {
	n, mode, offset := r.inode, r.inode.Mode(), int64(in.Offset)
	w := howToWrite(in, mode)
	if mode.Leased() {
		file.FlushSoon()
	}
	if w.Flags&unix.RWF_APPEND != 0 {
		if done, err = once.BeforeAppend(r.call, n, file.At.FD, data, mode.WritesThrough()); err != nil {
			return 0, err
		}
	}
	n.BeginResize()
	defer n.EndResize()
	w.Through = r.locks.ForWrites(file)
	defer w.Through.Drop()
	more, direct, err := file.WriteAt(data[done:], offset, w)
	done += more
	if direct || w.Flags&(unix.RWF_SYNC|unix.RWF_DSYNC) != 0 {
		n.Announce()
	}
	n.Written()
	if done > 0 {
		n.Grown(offset + int64(done))
	}
	if done == 0 || w.Mapped { // nobody would write the rest of a mapping's
		return done, err
	}
	return done, nil
}

// Fsync also lets a program see what others have synced, as MPI-IO expects.
func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.forOpener(&in.InHeader, in.Fh, func(r *request, file openfile.Held) error {
		var stale bool
		err := r.onOriginData(func() error {
			err := r.sync(file, in.FsyncFlags&1 != 0)
			stale = err == nil && file.Pages != nil && r.staleAfterSync(file)
			return err
		})
		if stale {
			return r.purge()
		}
		return err
	})
}

func (fs *FS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.Fsync(cancel, in)
}

func (r *request) sync(file openfile.Held, dataOnly bool) error {
	// fsync reports an error only once, so a second one after a crash would
	// hide it. A flush does the slow part, and its error is recorded.
	if file.Writes() {
		file.Flush()
	}
	sync := unix.Fsync
	if dataOnly {
		sync = unix.Fdatasync
	}
	err := origin.Retry(func() error { return sync(int(file.At.FD)) })
	if err := cmp.Or(file.WriteError(), err); err != nil {
		r.call.Commit(fusedev.Note{})
		file.ClearWriteError()
		return err
	}
	return nil
}

// staleAfterSync reports whether the kernel's pages must go.
func (r *request) staleAfterSync(file openfile.Held) bool {
	n := r.inode
	if !n.Writing() {
		return !n.Mode().SharesMetadata() && !file.Revalidate()
	}
	n.Outdate()
	if !n.Opens().HasReaders() {
		n.Expire()
		return false
	}
	// msync promises nothing of the kind, and its callers would read their whole mapping again each time.
	return !file.MappingWritten() || !r.systemCall().SyncsMapping()
}

func (fs *FS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.forOpener(&in.InHeader, in.Fh, func(r *request, file openfile.Held) error {
		return r.alter(func() error {
			err := origin.Retry(func() error { return unix.Fallocate(int(file.At.FD), in.Mode, int64(in.Offset), int64(in.Length)) })
			if err == nil && in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
				r.inode.Grown(int64(in.Offset + in.Length))
			}
			return err
		})
	})
}

// CopyFileRange lets an NFSv4.2 server make the copy itself. After an EXDEV the kernel copies.
func (fs *FS) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	var n int
	status := fs.serve(&in.InHeader, func(r *request) error {
		if r.inode.Mode().SharesMetadata() { // the server may not have what a lease or an immutable tree shows
			return unix.EXDEV
		}
		from, err := r.hold(in.FhIn)
		if err != nil {
			return err
		}
		defer from.Drop()
		to, err := r.hold(in.FhOut)
		if err != nil {
			return err
		}
		defer to.Drop()
		r.inode, r.who = to.Inode, to.Who
		return r.alter(func() error {
			defer openfile.DistrustCache(from.Inode)
			source, target := int64(in.OffIn), int64(in.OffOut)
			err := origin.Retry(func() (err error) {
				n, err = unix.CopyFileRange(int(from.At.FD), &source, int(to.At.FD), &target, int(min(in.Len, maxCopy)), 0)
				return err
			})
			if errors.Is(err, unix.EINVAL) { // O_DIRECT may be in the way
				return unix.EXDEV
			}
			if n > 0 {
				openfile.SetDirty(to.Inode, true)
				to.Inode.Grown(target)
			}
			return err
		})
	})
	return uint32(max(n, 0)), status
}

// alter runs another call than write that may change the contents of the request's file.
func (r *request) alter(do func() error) error {
	return r.onOriginData(func() error {
		r.inode.BeginResize()
		defer r.inode.EndResize()
		defer altered(r.inode)
		return do()
	})
}

// altered follows such a call.
func altered(n *inode.Inode) {
	openfile.DistrustCache(n)
	n.Written()
	n.Announce()
}
