package mount

import (
	"cmp"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// sighting is a file as the origin has shown it.
type sighting struct {
	at    place // without a parent if the file has no name
	attr  origin.Attr
	since cache.Stamp // before the origin was asked
	// handle is 0 if the file system has none that lasts, and for the root of one.
	handle pagemesh.Handle
	// created says that the file is new, whatever its number.
	created bool
	// crosses says that the name is a mount point, and that attr may be of any age.
	crosses bool
}

// Lookup is part of fuse.RawFileSystem. The kernel never caches its ENOENT, so
// a new name shows as soon as the origin shows it.
func (fs *FS) Lookup(_ <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	at := place{fusedev.Node(h.NodeId), name}
	shared := func(who *origin.Cred) (fuse.Status, bool) { return fs.sharedLookup(h, who, name, out) }
	status := fs.sharedOr(h, shared, func(o *op) error {
		return o.inDirectory(o.node, func(dir origin.FD) error {
			s, between, err := o.sight(dir, at, fs.modeAt(at).freshness(origin.Cached))
			if errors.Is(err, unix.ENOENT) && o.mayBeNew(dir, at) {
				s, between, err = o.sight(dir, at, origin.FromServer)
			}
			if err != nil {
				return err
			}
			if err := cmp.Or(o.guardStacked(dir, unix.X_OK), o.guardSpecial(dir, &s)); err != nil {
				return err
			}
			n, err := o.enter(dir, &s, out)
			if err != nil {
				return err
			}
			if fs.noteRival(n, &s); between != nil {
				o.resolve(between, n)
			}
			return nil
		})
	})
	if !status.Ok() {
		fs.removeRetry(task.ID(h.Pid), nil).unpin() // the call has failed, and no second try comes
		return fs.refuseLookup(h, at, status)
	}
	return status
}

// look returns what is at a name in the op's directory. It does not wait for the server of a mount there: the
// kernel would hold the directory's lock meanwhile.
func (o *op) look(dir origin.FD, at place, f origin.Freshness) (s sighting, err error) {
	s = sighting{at: at, since: cache.Now()}
	sys := o.node.system
	first, err := dir.Stat(at.name, origin.Remembered)
	if err != nil {
		return s, err
	}
	if first.Device() != sys.device && first.Type() == unix.S_IFDIR {
		// An automounter has yet to act, and a new FUSE mount does not know its root.
		if kind := o.kindAt(at, first.Device()); kind.Type != "autofs" && (!kind.FUSE() || first.Ctime.Sec != 0 && first.Ino != 1 || o.named(at) != nil) {
			s.attr, s.crosses = first, true
			return s, nil
		}
	}
	handle := sys.handle(dir, at.name)
	if s.attr, err = dir.Stat(at.name, f); err != nil || s.attr.Device() != sys.device {
		return s, err
	}
	if s.handle = handle; s.attr.Ino != first.Ino { // the name has just passed to another file
		s.handle = sys.handle(dir, at.name)
	}
	return s, nil
}

// kindAt returns the kind of the mount at a name.
func (fs *FS) kindAt(at place, device uint64) origin.Kind {
	if n := fs.named(at); n != nil && n.system.device == device {
		return n.system.kind
	}
	return origin.KindOf(device)
}

// enter gives the kernel an entry for a file that was seen in the op's directory.
func (o *op) enter(dir origin.FD, s *sighting, out *fuse.EntryOut) (*node, error) {
	n, err := o.intern(dir, s)
	if err != nil {
		return nil, err
	}
	o.deliver(o.call, n, out)
	mode := o.modeAt(s.at)
	if lease := o.tell(o.call, n, &s.attr, s.since, mode.lease(o.Lease), &out.Attr); !s.crosses {
		out.SetAttrTimeout(lease)
	}
	if mode.lease(o.Lease) > 0 {
		out.SetEntryTimeout(mode.lease(o.leaseEntry(dir, n, &s.attr)))
	}
	return n, nil
}

// deliver names a node in a reply, and takes its lookup back if that is lost.
func (fs *FS) deliver(call *fusedev.Call, n *node, out *fuse.EntryOut) {
	call.After(func(delivered bool) {
		if !delivered {
			fs.Forget(uint64(n.id), 1)
		}
	})
	out.NodeId = uint64(n.id)
}

// guardSpecial refuses a FIFO, socket or device to a caller who may be about to
// open it without the right. The kernel opens those itself, without a word to
// us, so their entries have no lease and the lookup has to decide.
func (o *op) guardSpecial(dir origin.FD, s *sighting) error {
	if !isSpecial(s.attr.Type()) {
		return nil
	}
	if err := o.guardPlanted(dir, &s.attr); err != nil {
		return err
	}
	fd, err := dir.Open(s.at.name, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer fd.Close()
	// Go on with the file that is checked, whatever has happened to the name since.
	s.handle = o.node.system.handle(fd, "")
	if s.attr, err = fd.Stat("", origin.Cached); err != nil || !isSpecial(s.attr.Type()) || fd.Access(unix.R_OK|unix.W_OK) == nil {
		return err
	}
	if needs := o.systemCall().Needs(); needs != 0 {
		return fd.Access(uint32(needs))
	}
	return nil
}

// systemCall returns the one that the caller waits in.
func (o *op) systemCall() (call task.Call) {
	_ = o.borrowing(origin.Root, func() error { // only a tracer may see it; else it is unknown
		call = task.CallOf(task.ID(o.header.Pid))
		return nil
	})
	return call
}

func isSpecial(kind uint16) bool {
	return kind != unix.S_IFREG && kind != unix.S_IFDIR && kind != unix.S_IFLNK
}
