package mount

import (
	"cmp"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// maxCopy bounds one copy_file_range, so that its caller can be interrupted between them.
const maxCopy = 64 << 20

// Write is part of fuse.RawFileSystem. The data is the origin's before the reply.
func (fs *FS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	call := fs.Conn.Call(&in.InHeader)
	h, err := fs.hold(call, in.Fh)
	if err != nil {
		return 0, fs.status(err)
	}
	defer h.file.Drop()
	span := fusedev.Span{Node: h.node.id, Offset: int64(in.Offset), Length: int64(len(data))}
	if in.Flags&unix.O_APPEND != 0 {
		span.Length = 0
	}
	// A page that a mapping has changed would later be written back whole, over this write.
	if h.bypassesCache() && fs.hasMappers(h.node) {
		if err := fs.Outside.Purge(call, span); err != nil {
			return 0, fs.status(err)
		}
	}
	var n int
	status := fs.as(forData, h.who, &in.InHeader, func(o *op) (err error) {
		n, err = o.write(h, in, data)
		return err
	})
	if in.WriteFlags&fuse.WRITE_CACHE != 0 && !status.Ok() {
		fs.failWriters(h.node, unix.Errno(status))
		return uint32(len(data)), fuse.OK
	}
	if status.Ok() && h.bypassesCache() && fs.hasReaders(h.node) {
		status = fs.status(fs.Outside.Purge(call, span))
	}
	return uint32(n), status
}

// writing is how a write is made at the origin.
type writing struct {
	// flags are those of pwritev2.
	flags  int
	direct bool
	// mapped says that the kernel is writing a mapping's pages back.
	mapped bool
}

func (o *op) write(h held, in *fuse.WriteIn, data []byte) (int, error) {
	var (
		offset  = int64(in.Offset)
		mapped  = in.WriteFlags&fuse.WRITE_CACHE != 0
		appends = !mapped && in.Flags&unix.O_APPEND != 0
		w       = writing{direct: !mapped && !appends && in.Flags&unix.O_DIRECT != 0, mapped: mapped}
	)
	// For writes that pass its cache, the kernel sends no FSYNC.
	if in.Flags&unix.O_SYNC == unix.O_SYNC {
		w.flags = unix.RWF_SYNC
	} else if in.Flags&unix.O_DSYNC != 0 {
		w.flags = unix.RWF_DSYNC
	}
	// Once they have been synced, other nodes may overwrite the bytes. So the origin's cache must not keep them.
	w.direct = w.direct || w.flags != 0
	if appends {
		// The kernel's offset is its own idea of the end, which another client may have moved.
		w.flags |= unix.RWF_APPEND
	}
	mode := o.modeOf(h.node)
	if err := mode.write(o, h, &w); err != nil {
		return 0, err
	}
	var n int
	if appends {
		var err error
		if n, err = o.commitAppend(h, data); err != nil {
			return 0, err
		}
	}
	defer h.node.resize()()
	file := o.fileForWrites(h)
	defer file.Drop()
	more, direct, err := o.writeExactly(h, file, data[n:], offset, w)
	h.node.dirty.Store(true)
	if n += more; direct || w.flags&(unix.RWF_SYNC|unix.RWF_DSYNC) != 0 {
		mode.flushed(h.node)
	}
	o.contentsChanged(h.node)
	if n == 0 {
		return 0, err
	}
	o.grown(h.node, offset+int64(n))
	if mapped {
		return n, err // nobody would write the rest
	}
	return n, nil
}

// Fsync is part of fuse.RawFileSystem. Afterwards a program sees what others have synced, as MPI-IO expects.
func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	var stale bool
	status := fs.onHandle(forData, &in.InHeader, in.Fh, func(o *op, h held) error {
		// fsync reports an error only once, so a second one after a crash would
		// hide it. A flush does the slow part, and its error is recorded.
		if h.writes() {
			defer fs.modeOf(o.node).flushed(o.node)
			fs.flush(h)
		}
		sync := unix.Fsync
		if in.FsyncFlags&1 != 0 {
			sync = unix.Fdatasync
		}
		err := origin.Retry(func() error { return sync(int(h.file.FD)) })
		if err = cmp.Or(fs.writeError(h.handle), err); err != nil {
			o.call.Commit(fusedev.Note{})
			fs.clearWriteError(h.handle)
			return err
		}
		stale = h.cache != nil && o.staleAfterSync(h)
		return nil
	})
	if status.Ok() && stale {
		return fs.status(fs.Outside.Purge(fs.Conn.Call(&in.InHeader), fusedev.Span{Node: fusedev.Node(in.NodeId)}))
	}
	return status
}

// staleAfterSync reports whether the kernel's pages must go.
func (o *op) staleAfterSync(h held) bool {
	n := h.node
	if !h.cache.Writing() {
		return !o.shared(n) && !o.revalidate(h)
	}
	o.mu.Lock()
	n.told.outdated = true
	readers, w := n.hasReaders(), n.writes
	o.mu.Unlock()
	if !readers {
		o.Conn.Expire(n.id)
		return false
	}
	w.mu.Lock()
	mapped := w.mapped
	w.mu.Unlock()
	// msync promises nothing of the kind, and its callers would read their whole mapping again each time.
	return !mapped || !o.systemCall().SyncsMapping()
}

// FsyncDir is part of fuse.RawFileSystem.
func (fs *FS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.Fsync(cancel, in)
}

// Fallocate is part of fuse.RawFileSystem.
func (fs *FS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.onHandle(forData, &in.InHeader, in.Fh, func(o *op, h held) error {
		defer o.node.resize()()
		defer fs.altered(o.node)
		err := origin.Retry(func() error { return unix.Fallocate(int(h.file.FD), in.Mode, int64(in.Offset), int64(in.Length)) })
		if err == nil && in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
			fs.grown(o.node, int64(in.Offset+in.Length))
		}
		return err
	})
}

// altered follows another call than write that may have changed a file's contents.
func (fs *FS) altered(n *node) {
	fs.loseRun(n)
	fs.contentsChanged(n)
	fs.announce(n)
}

// Lseek is part of fuse.RawFileSystem. The kernel sends it for SEEK_DATA and SEEK_HOLE.
func (fs *FS) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	// cp looks for the holes of every file. One that has none by its blocks need not be opened for that.
	if h, lent, _ := fs.handle(in.Fh); lent && h.cache != nil && h.loan.Load().grant != nil && h.cache.Version() == h.loan.Load().version {
		switch a := h.loan.Load().grant.Attr; {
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
	return fs.onHandle(forNames, &in.InHeader, in.Fh, func(_ *op, h held) error {
		offset, err := unix.Seek(int(h.file.FD), int64(in.Offset), int(in.Whence))
		out.Offset = uint64(offset)
		return err
	})
}

// CopyFileRange is part of fuse.RawFileSystem. An NFSv4.2 server makes the copy itself.
func (fs *FS) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	var n int
	// The server may not have what a lease or an immutable tree shows. With this the kernel copies by itself.
	if source := fs.find(fusedev.Node(in.NodeId)); source != nil && fs.shared(source) {
		return 0, fuse.Status(unix.EXDEV)
	}
	from, err := fs.hold(fs.Conn.Call(&in.InHeader), in.FhIn)
	if err != nil {
		return 0, fs.status(err)
	}
	defer from.file.Drop()
	status := fs.onHandle(forData, &in.InHeader, in.FhOut, func(_ *op, to held) error {
		defer to.node.resize()()
		defer fs.altered(to.node)
		defer fs.loseRun(from.node)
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
