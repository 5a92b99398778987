package mount

import (
	"cmp"
	"errors"
	"path"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// Lookup never lets the kernel cache its ENOENT, so a new name shows as soon as the origin shows it.
func (fs *FS) Lookup(_ <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	status := fs.forCaller(h, func(r *request) error {
		mode := r.inode.ModeOf(name)
		if done, err := r.lookupShared(mode, name, out); done {
			return err
		}
		return r.onOrigin(func() error {
			return r.inDirectory(func(dir origin.FD) error { return r.lookup(dir, mode, name, out) })
		})
	})
	if status.Ok() {
		return status
	}
	fs.retries.Drop(task.ID(h.Pid)) // the call has failed, and no second try comes
	return fs.refuseLookup(h, name, status)
}

func (r *request) lookup(dir origin.FD, mode inode.Mode, name string, out *fuse.EntryOut) error {
	freshness := mode.Freshness(origin.Cached)
	found, retry, err := r.retries.Look(r.forRetry(), r.inode, dir, name, freshness)
	if errors.Is(err, unix.ENOENT) && freshness == origin.Cached && r.mayBeNew(dir) {
		found, retry, err = r.retries.Look(r.forRetry(), r.inode, dir, name, origin.FromServer)
	}
	if err != nil {
		return err
	}
	if err := cmp.Or(r.checkStacked(dir, unix.X_OK), r.checkSpecial(dir, &found)); err != nil {
		return err
	}
	n, err := r.enter(dir, &found, out)
	if err == nil {
		r.contested.Found(n, &found)
		retry.Resolve(n)
	}
	return err
}

// enter gives the kernel an entry for a file that was found in the request's directory.
func (r *request) enter(dir origin.FD, found *inode.Found, out *fuse.EntryOut) (*inode.Inode, error) {
	n, err := r.inode.Enter(r.thread, dir, found)
	if err != nil {
		return nil, err
	}
	r.deliver(n, out)
	timeout := n.RuledMode().Timeout(r.Inodes.Timeout)
	if r.report(n, &found.Attr, found.Since, &out.Attr) && !found.MountPoint {
		out.SetAttrTimeout(timeout)
	}
	out.SetEntryTimeout(r.inode.CacheEntry(dir, n, &found.Attr, timeout))
	return n, nil
}

// deliver names an inode in the reply, and takes its lookup back if that is lost.
func (r *request) deliver(n *inode.Inode, out *fuse.EntryOut) {
	inodes := r.Inodes
	r.call.After(func(delivered bool) {
		if !delivered {
			inodes.Forget(n.ID, 1)
		}
	})
	out.NodeId = uint64(n.ID)
}

// refuseLookup returns the error for a lookup that has failed. The kernel drops the entry for everyone then,
// and detaches the mounts below it. If the name is still there for others, that must not happen.
func (fs *FS) refuseLookup(h *fuse.InHeader, base string, status fuse.Status) fuse.Status {
	if slices.Contains([]unix.Errno{unix.ENOENT, unix.ESTALE, unix.ENOTDIR, unix.ENAMETOOLONG}, unix.Errno(status)) {
		return status
	}
	name := inode.Name{Parent: inode.ID(h.NodeId), Base: base}
	below, known := fs.Inodes.PathOf(name)
	if dir := fs.Inodes.Get(name.Parent); !known || dir == nil || !dir.Entered() {
		return status
	}
	var finder *origin.Cred
	if n := fs.Inodes.Named(name); n != nil && n.IsDir() {
		finder = n.Finder()
	}
	if unix.Errno(status) == unix.ENFILE && finder != nil || slices.ContainsFunc(task.MountPoints(fs.Device), func(point string) bool { return policy.Within(point, "/"+below) }) {
		return fuse.Status(fusedev.KeepEntry)
	}
	// A process that stands below it loses its getcwd, until someone who may looks the name up. If the finder is refused too, trying again would never end.
	who, err := origin.Caller(task.ID(h.Pid), h.Uid, h.Gid)
	if status == fuse.EACCES && finder != nil && (err != nil || who.UID != finder.UID || who.GID != finder.GID || !slices.Equal(who.Groups, finder.Groups)) {
		fs.Outside.LookUp(path.Join(fs.Inodes.At, below), finder)
	}
	return status
}
