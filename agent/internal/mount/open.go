package mount

import (
	"cmp"
	"errors"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	// passedFlags go to the origin as they are. O_SYNC comes with each write.
	passedFlags = unix.O_ACCMODE | unix.O_APPEND | unix.O_DIRECT | unix.O_NOATIME
	// openForExec is the kernel's __FMODE_EXEC.
	openForExec = 0x20
)

// opened is a file that the origin has opened for the caller, which both
// authorises the caller and revalidates the attributes.
type opened struct {
	sighting
	fd  *origin.Descriptor
	who *origin.Cred // whose rights the reads need
}

// Open is part of fuse.RawFileSystem.
func (fs *FS) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	// A writer that has closed the file must not count any more.
	fs.Conn.Call(&in.InHeader).AwaitReleases(fusedev.Node(in.NodeId))
	var frozen *catalog.Attr
	shared := func(who *origin.Cred) (status fuse.Status, done bool) {
		if status, done = fs.lend(in, who, out); !done {
			frozen = fs.frozen(&in.InHeader, who)
		}
		return status, done
	}
	return fs.sharedOr(&in.InHeader, shared, func(o *op) error {
		n, flags := o.node, int(in.Flags)
		changes := flags&(unix.O_ACCMODE|unix.O_TRUNC) != unix.O_RDONLY
		if err := fs.modeOf(n).change(); err != nil && changes {
			return o.refuseWriter(flags, err)
		}
		found, err := o.openCurrent(n, flags, frozen)
		if err != nil {
			return err
		}
		switch {
		case flags&openForExec != 0:
			err = found.fd.Access(unix.X_OK) // the kernel has checked only that somebody may execute it
		case changes:
			err = o.guardPlantedNode(n, &found.attr)
		}
		// If the caller was killed while the server did not answer, the file may be another run's by now.
		if err = cmp.Or(err, o.guardStacked(found.fd.FD, rightsOf(flags)), o.call.Err()); err != nil {
			found.fd.Drop()
			return err
		}
		granted, err := o.grant(n, found, flags, out)
		if err != nil || flags&unix.O_TRUNC == 0 {
			return err
		}
		h, err := fs.holdOpen(granted.id)
		if err != nil {
			return err
		}
		defer h.file.Drop()
		// Only now is it certain that this is the file that the caller means.
		defer fs.altered(n)
		defer h.cache.Retire()
		if h.writes() {
			err = unix.Ftruncate(int(h.file.FD), 0)
		} else {
			err = unix.Truncate(h.file.Path(), 0)
		}
		if err == nil {
			fs.truncated(n, 0)
		}
		return err
	})
}

// refuseWriter returns the error of an open for writing in a read-only tree. A read-only mount of
// NFS 3 gives that to everyone. NFS 4 asks the server first, which refuses those who lack the right anyway.
func (o *op) refuseWriter(flags int, readOnly error) error {
	if o.node.system.kind.Type != "nfs" {
		if err := o.reach(o.node, func(fd origin.FD) error { return fd.Access(rightsOf(flags)) }); errors.Is(err, unix.EACCES) {
			return err
		}
	}
	return readOnly
}

// rightsOf returns those that an open needs.
func rightsOf(flags int) uint32 {
	if flags&openForExec != 0 {
		return unix.X_OK
	}
	return [...]uint32{unix.R_OK, unix.W_OK, unix.R_OK | unix.W_OK, unix.R_OK | unix.W_OK}[flags&unix.O_ACCMODE]
}

// openCurrent opens the node's file, or has the kernel try again if its picture
// of the file is out of date in a way that only a lookup can mend. The file must be the frozen one, unless that is nil.
func (o *op) openCurrent(n *node, flags int, frozen *catalog.Attr) (*opened, error) {
	found, second := o.takeRetry(n, flags)
	var err error
	if found == nil {
		found, err = o.openByName(n, flags)
	}
	if errors.Is(err, unix.EACCES) && o.barred(n) {
		// The caller may have come by /proc/self/fd, past a directory that it may not search.
		// Lookups guard the way; here only the file's own rights count.
		if again, refused := o.openAgain(n, flags); refused == nil {
			found, err = again, nil
		}
	}
	if frozen != nil && (errors.Is(err, errRetry) || err == nil && (found.attr.Ino != frozen.Inode || !found.handle.Matches(frozen.Handle) || found.attr.Version() != frozen.Version())) {
		if found != nil {
			found.fd.Drop()
		}
		return nil, unix.ESTALE
	}
	moved := errors.Is(err, errRetry) || err == nil && !o.isFileOf(n, found)
	switch {
	case moved && second:
		// The kernel insists on this node: the caller came through /proc/self/fd, not by a name.
		if found != nil {
			found.fd.Drop()
		}
		found, err = o.openAgain(n, flags)
	case moved, err == nil && !second && o.misinformed(n, &found.attr, flags):
		return nil, o.askRetry(n, found, flags)
	}
	if err != nil {
		return nil, err
	}

	o.mu.Lock()
	current := n.told.size == int64(found.attr.Size) && n.told.ctime == found.attr.Version().Ctime
	if second && current {
		n.told.doubt = false
	}
	n.finder = found.who
	o.learnHandle(n, found.handle)
	o.mu.Unlock()
	if !current {
		o.Conn.Expire(n.id)
	}
	return found, nil
}

// barred reports whether the caller may search none of the directories in which a node has a name.
func (o *op) barred(n *node) bool {
	return errors.Is(o.atPlaces(n, func(dir origin.FD, _ place) error { return dir.Access(unix.X_OK) }), unix.EACCES)
}

// misinformed reports whether the kernel may act on old attributes. Expiring
// them is not enough: mmap and sendfile never ask for the size, nor exec for the set-id bits.
func (fs *FS) misinformed(n *node, a *origin.Attr, flags int) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	t := n.told
	return t.mode != a.Mode || t.uid != a.Uid || t.gid != a.Gid ||
		flags&unix.O_TRUNC == 0 && (t.doubt || t.size != int64(a.Size))
}

// isFileOf reports whether an open by name has found the node's file.
func (o *op) isFileOf(n *node, found *opened) bool {
	if !n.fits(&found.sighting) || !o.admit(n, found.attr.Version()) {
		return false
	} else if n.surely(&found.sighting) {
		return true
	}
	w := o.witness(n)
	if w == nil {
		return true
	}
	defer w.Drop()
	// See op.lasts. Here pages are at stake, so a ctime that may hide a change is not trusted.
	if o.fileOf(n).Unchanged(found.attr.Version()) || alive(w.FD) {
		return true
	}
	o.detach(n)
	return false
}

// openByName returns the node's file or, failing that, the one that has taken its latest name.
func (o *op) openByName(n *node, flags int) (*opened, error) {
	var found, other *opened
	err := o.atPlaces(n, func(dir origin.FD, at place) (err error) {
		if found, err = o.openAt(n.system, dir, at, flags); err != nil || n.fits(&found.sighting) {
			return err
		}
		if other == nil && found.attr.Type() == unix.S_IFREG {
			other = found
		} else {
			found.fd.Drop()
		}
		return errRetry
	})
	switch {
	case other != nil && errors.Is(err, errRetry):
		return other, nil
	case other != nil:
		other.fd.Drop()
	}
	if err != nil {
		return nil, err
	}
	return found, nil
}

func (o *op) openAt(sys *system, dir origin.FD, at place, flags int) (*opened, error) {
	since, who := cache.Now(), o.thread.Who()
	fd, err := dir.Open(at.name, flags&passedFlags, 0)
	if errors.Is(err, unix.EACCES) && flags&openForExec != 0 {
		fd, who, err = o.openUnreadable(dir, at.name)
	}
	if errors.Is(err, unix.EISDIR) || errors.Is(err, unix.ENXIO) {
		err = errRetry // the name is no longer a regular file's
	}
	if err != nil {
		return nil, err
	}
	return sys.describe(fd, at, since, who, origin.Cached)
}

// openUnreadable opens a program that the caller may run but not read. The
// kernel can do that for itself; a process needs the rights of root or of the owner.
func (o *op) openUnreadable(dir origin.FD, name string) (fd origin.FD, who *origin.Cred, err error) {
	program, err := dir.Open(name, unix.O_PATH, 0)
	if err != nil {
		return 0, nil, err
	}
	defer program.Close()
	a, err := program.Stat("", origin.Cached)
	if err != nil || a.Type() != unix.S_IFREG || program.Access(unix.X_OK) != nil {
		return 0, nil, unix.EACCES
	}
	for _, who = range []*origin.Cred{{UID: a.Uid, GID: a.Gid}, origin.Root} {
		err = o.borrowing(who, func() (err error) {
			fd, err = program.Reopen(unix.O_RDONLY)
			return err
		})
		if err == nil {
			break
		}
	}
	return fd, who, err
}

// openAgain opens a file that has no name any more, through one of its opens.
func (o *op) openAgain(n *node, flags int) (*opened, error) {
	w := o.witness(n)
	if w == nil {
		return nil, unix.ENOENT
	}
	defer w.Drop()
	since := cache.Now()
	fd, err := w.Reopen(flags & passedFlags)
	if err != nil {
		return nil, err
	}
	return n.system.describe(fd, place{}, since, o.thread.Who(), origin.FromServer)
}

// describe takes over fd, also if it fails.
func (sys *system) describe(fd origin.FD, at place, since cache.Stamp, who *origin.Cred, f origin.Freshness) (*opened, error) {
	a, err := fd.Stat("", f)
	if err != nil {
		fd.Close()
		return nil, err
	}
	return &opened{sighting{at: at, attr: a, since: since, handle: sys.handle(fd, "")}, origin.NewDescriptor(fd), who}, nil
}

// grant makes the handle for an open of a regular file. It takes over the descriptor.
func (o *op) grant(n *node, found *opened, flags int, out *fuse.OpenOut) (*handle, error) {
	if err := o.checkImage(n, found); err != nil {
		found.fd.Drop()
		return nil, err
	}
	changes := flags&(unix.O_ACCMODE|unix.O_TRUNC) != unix.O_RDONLY
	if changes {
		// What is written would show through the pages to loans, which know their file by its contents.
		o.callInFile(n)
	}
	h := &handle{id: handleID(o.call.Unique()), node: n, who: found.who, flags: flags & passedFlags, cache: o.fileOf(n), shares: !changes}
	if h.writes() {
		h.strict = o.askedAbout(o.header, n)
		o.beginWrites(n, found.fd.FD)
	}
	if err := o.addHandle(h, found.fd.FD); err != nil {
		return nil, err
	}
	h.view = h.cache.Open(found.attr.Version(), found.since, h.writes())
	if h.describe(out); h.strict {
		o.Conn.Expire(n.id)
	}
	if o.Conn.MapsUncached() && (h.strict || o.ruledMode(n).exact()) {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	return h, nil
}

// describe tells the kernel of an open of a regular file.
func (h *handle) describe(out *fuse.OpenOut) {
	out.Fh = uint64(h.id)
	if h.view.Keep {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	if h.bypassesCache() {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
}

// bypassesCache reports whether the kernel sends the handle's writes without
// copying them into its pages. That saves a copy, and keeps an append in one
// piece. It suits only opens that cannot read, and so cannot map the file.
func (h *handle) bypassesCache() bool { return h.flags&unix.O_ACCMODE == unix.O_WRONLY }

// hasReaders reports whether some open may be using the node's pages.
func (fs *FS) hasReaders(n *node) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return n.hasReaders()
}

// hasReaders needs mu held.
func (n *node) hasReaders() bool {
	return len(n.fs.loans[n]) > 0 || slices.ContainsFunc(n.opens, func(h *handle) bool { return !h.bypassesCache() })
}

// hasMappers reports whether some open may have written to the node's pages through a mapping.
func (fs *FS) hasMappers(n *node) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return slices.ContainsFunc(n.opens, func(h *handle) bool { return h.flags&unix.O_ACCMODE == unix.O_RDWR })
}
