package mount

import (
	"cmp"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func (fs *FS) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.forCaller(&in.InHeader, func(r *request) error {
		r.call.AwaitReleases(r.inode.ID) // a writer that has closed the file must not count any more
		if done, err := r.openShared(int(in.Flags), out); done {
			return err
		}
		frozen := r.frozenAttr()
		return r.onOrigin(func() error { return r.open(int(in.Flags), frozen, out) })
	})
}

// open opens the request's file at the origin. It must be the frozen one, unless that is nil.
func (r *request) open(flags int, frozen *catalog.Attr, out *fuse.OpenOut) error {
	n := r.inode
	if err := n.Mode().MayChange(); err != nil && openfile.Changes(flags) {
		return r.refuseWriter(flags, err)
	}
	found, err := r.openCurrent(flags, frozen)
	if err != nil {
		return err
	}
	switch {
	case flags&inode.OpenForExec != 0:
		err = found.Access(unix.X_OK) // the kernel has checked only that somebody may execute it
	case openfile.Changes(flags):
		err = r.checkSticky(&found.Attr)
	}
	// If the caller was killed while the server did not answer, the file may be another run's by now.
	if err := cmp.Or(err, r.checkStacked(found.FD, rightsOf(flags)), r.call.Err()); err != nil {
		found.Close()
		return err
	}
	file, err := r.grant(n, found, flags, out)
	if err != nil || flags&unix.O_TRUNC == 0 {
		return err
	}
	// Only now is it certain that this is the file that the caller means.
	defer altered(n)
	defer file.Pages.Retire()
	if err := truncateOpen(file, 0); err != nil {
		return err
	}
	n.Emptied()
	return nil
}

// refuseWriter returns the error of an open for writing in a read-only tree. A read-only mount of
// NFS 3 gives that to everyone. NFS 4 asks the server first, which refuses those who lack the right anyway.
func (r *request) refuseWriter(flags int, readOnly error) error {
	if r.inode.FileSystem.Kind.Type != "nfs" {
		if err := r.reach(func(fd origin.FD) error { return fd.Access(rightsOf(flags)) }); errors.Is(err, unix.EACCES) {
			return err
		}
	}
	return readOnly
}

// rightsOf returns those that an open needs.
func rightsOf(flags int) uint32 {
	if flags&inode.OpenForExec != 0 {
		return unix.X_OK
	}
	return [...]uint32{unix.R_OK, unix.W_OK, unix.R_OK | unix.W_OK, unix.R_OK | unix.W_OK}[flags&unix.O_ACCMODE]
}

// openCurrent opens the inode's file, or has the kernel try again if its
// picture of the file is out of date in a way that only a lookup can mend.
func (r *request) openCurrent(flags int, frozen *catalog.Attr) (_ *inode.Opened, err error) {
	n := r.inode
	found, second := r.retries.Take(r.forRetry(), n, flags)
	if found == nil {
		found, err = n.OpenByName(r.thread, flags)
	}
	if errors.Is(err, unix.EACCES) && r.cannotSearch() {
		// The caller may have come by /proc/self/fd, past a directory that it may not search.
		// Lookups guard the way; here only the file's own rights count.
		if again, refused := n.OpenAgain(r.thread, flags); refused == nil {
			found, err = again, nil
		}
	}
	if frozen != nil && (errors.Is(err, inode.ErrStale) || err == nil && !isFrozen(&found.Found, frozen)) {
		found.Close()
		return nil, unix.ESTALE
	}
	moved := errors.Is(err, inode.ErrStale) || err == nil && !r.isFileOf(n, &found.Found)
	switch {
	case moved && second:
		// The kernel insists on this inode: the caller came through /proc/self/fd, not by a name.
		found.Close()
		found, err = n.OpenAgain(r.thread, flags)
	case moved, err == nil && !second && n.Misinformed(&found.Attr, flags):
		return nil, r.retries.Ask(r.forRetry(), n, found, flags)
	}
	if err == nil {
		n.Revalidated(found, second)
	}
	return found, err
}

func isFrozen(found *inode.Found, frozen *catalog.Attr) bool {
	return found.Attr.Ino == frozen.Inode && found.Handle.Matches(frozen.Handle) && found.Attr.Version() == frozen.Version()
}

// cannotSearch reports whether the caller may search none of the directories in which the inode has a name.
func (r *request) cannotSearch() bool {
	return errors.Is(r.inode.AtNames(r.thread, func(dir origin.FD, _ inode.Name) error { return dir.Access(unix.X_OK) }), unix.EACCES)
}

// isFileOf reports whether an open by name has found an inode's file. If its number has passed to another, the inode becomes stale.
func (r *request) isFileOf(n *inode.Inode, found *inode.Found) bool {
	return n.MayBe(found) && openfile.Admit(r.thread, n, found.Attr.Version()) && n.Confirm(found)
}

// grant makes the open of a regular file. It takes over the descriptor.
func (r *request) grant(n *inode.Inode, found *inode.Opened, flags int, out *fuse.OpenOut) (*openfile.File, error) {
	if err := n.CheckImage(found); err != nil {
		found.Close()
		return nil, err
	}
	if openfile.Changes(flags) {
		// What is written would show through the pages to deferred opens, which know their file by its contents.
		openfile.Pin(r.thread, n)
	}
	file := r.newFile(n, found.Who, flags)
	file.Strict = file.Writes() && (r.statfs.has(r.caller(), n.ID) || r.statfs.has(r.caller(), n.Name().Parent))
	if err := file.Add(found.FD); err != nil {
		return nil, err
	}
	file.View = file.Pages.Open(found.Attr.Version(), found.Since, file.Writes())
	r.replyOpen(file, out)
	if file.Uncached() {
		n.Expire()
	}
	if r.Conn.MapsUncached() && (file.Strict || n.RuledMode().Exact()) {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	return file, nil
}

func (r *request) newFile(n *inode.Inode, who *origin.Cred, flags int) *openfile.File {
	return r.Files.NewFile(openfile.ID(r.call.Unique()), n, who, flags)
}

// replyOpen names an open in the reply, and releases it if that is lost.
func (r *request) replyOpen(file *openfile.File, out *fuse.OpenOut) {
	locks := r.locks
	r.call.After(func(delivered bool) {
		if !delivered {
			file.Release(false, locks.DropOpen)
		}
	})
	out.Fh = uint64(file.ID)
	if file.View.Keep {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	if file.BypassesCache() {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
}
