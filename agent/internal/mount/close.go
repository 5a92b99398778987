package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pagemesh/pagemesh/agent/internal/filelock"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Flush is every close, so when it returns the data is on the server or the error has been reported.
func (fs *FS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	file, err := fs.Files.Get(in.Fh)
	if err != nil {
		return fs.status(err)
	}
	file.Closing()
	n, owner := file.Inode, filelock.Owner(in.LockOwner)
	if !file.Writes() && !fs.locks.Holds(n, owner) {
		return fuse.OK
	}
	gate := n.FileSystem.Metadata // which does not wait behind slow reads
	var writer openfile.Held
	if file.Writes() {
		if writer, err = file.TryHold(); err != nil {
			return fs.status(err)
		}
		defer writer.Drop()
		gate = n.FileSystem.Data
	}
	// This must happen even if the caller has been killed meanwhile.
	return fs.status(gate.As(context.Background(), file.Who, func(*origin.Thread) error {
		if file.Writes() {
			writer.Flush()
		}
		fs.locks.DropOwner(n, owner)
		return file.WriteError()
	}))
}

func (fs *FS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { fs.ReleaseDir(in) }

func (fs *FS) ReleaseDir(in *fuse.ReleaseIn) {
	if file, err := fs.Files.Get(in.Fh); err == nil {
		file.Release(true, fs.locks.DropOpen)
	}
}

// awaitRemovable precedes the removal of a name. If our descriptor were still open
// after the program's close, NFS would leave a .nfsXXXX file behind.
func (r *request) awaitRemovable(name inode.Name) {
	if n := r.Inodes.Named(name); n != nil && !n.IsDir() {
		r.awaitCloses(n, func(*openfile.File) bool { return true })
	}
}

// awaitCloses waits for the release of those of an inode's files that have been closed, and that matter.
func (r *request) awaitCloses(n *inode.Inode, matters func(*openfile.File) bool) {
	var closed []uint64
	for _, file := range openfile.Closed(n) {
		if matters(file) {
			closed = append(closed, uint64(file.ID))
		}
	}
	r.call.AwaitCloses(n.ID, closed)
}
