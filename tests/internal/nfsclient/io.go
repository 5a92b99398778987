package nfsclient

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh/tests/internal/nfs3"
)

func (fs *fileSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	f := fs.files.get(in.Fh)
	f.inode.writes.drain()
	n, err := fs.callerAs(f.opener, cancel, in.Pid).Read(f.inode.handle, in.Offset, buf[:in.Size])
	return fuse.ReadResultData(buf[:n]), status(err)
}

// target is where an open file's writes go. They outlive the request, so nobody abandons them.
func (fs *fileSystem) target(f *openFile) target {
	return target{nfs3.Caller{Conn: fs.conn, As: f.opener}, f.inode.handle}
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	f := fs.files.get(in.Fh)
	atEnd := in.Flags&syscall.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0
	err := f.inode.writes.add(fs.target(f), in.Offset, atEnd, data)
	if err == nil && in.Flags&(syscall.O_DIRECT|syscall.O_DSYNC) != 0 {
		err = f.inode.writes.commit(fs.target(f))
	}
	return uint32(len(data)), status(err)
}

func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status { return fs.commit(in.Fh) }
func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status { return fs.commit(in.Fh) }

func (fs *fileSystem) commit(file uint64) fuse.Status {
	f := fs.files.get(file)
	if !f.writable {
		f.inode.writes.drain()
		return fuse.OK
	}
	return status(f.inode.writes.commit(fs.target(f)))
}
