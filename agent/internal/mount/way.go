package mount

import (
	"errors"
	"path"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// A leased entry lets a caller through a directory unseen. That is wrong if the
// directory has just been closed, or has an ACL that the server does not show.
// Then the right to pass is checked when the request at the end of the path comes.

// pass is a user's right to search a directory, as the origin has granted it.
type pass struct {
	who   *origin.Cred
	until cache.Stamp
}

// step is a directory to pass, and the name in it that leads on.
type step struct {
	dir     *node
	name    string
	changes uint32
	// inside says that the caller's user has something open below it.
	inside bool
}

// above reports whether any directory above a node is a chosen one. The caller holds mu.
func (fs *FS) above(n *node, chosen func(dir *node) bool) bool {
	for range maxDepth {
		if n = fs.parentOf(n); n == nil || !n.isDir() {
			break
		} else if chosen(n) {
			return true
		}
	}
	return false
}

// closing reports whether any directory may have leases that have outlived the right to pass.
func (fs *FS) closing() bool {
	until := fs.closingUntil.Load()
	return until != 0 && cache.Now() < cache.Stamp(until)
}

// belowClosing needs mu held.
func (fs *FS) belowClosing(n *node) bool {
	return fs.closing() && fs.above(n, func(dir *node) bool { return cache.Now() < dir.dir.closingUntil })
}

// guardWay refuses a caller who may not search a directory that a lease has let it pass on its way to a node.
func (fs *FS) guardWay(h *fuse.InHeader, who *origin.Cred, to uint64) error {
	for _, s := range fs.unchecked(fusedev.Node(to), who) {
		switch err := fs.pass(h, who, s); {
		case err == nil:
			fs.notePass(s, who)
		case errors.Is(err, unix.EACCES) && (!s.inside || !task.CallOf(task.ID(h.Pid)).ByDescriptor()):
			return err
		}
	}
	return nil
}

func (fs *FS) unchecked(id fusedev.Node, who *origin.Cred) (steps []step) {
	now := cache.Now()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[id]
	// Of several names none has a lease, so the lookup has been checked; and the request does not say by which it came.
	if n == nil || len(n.places) > 1 && n.leaseEnd < now {
		return nil
	}
	end := n
	fs.above(n, func(dir *node) bool {
		d := dir.dir
		if (d.unproven || now < d.closingUntil) && (d.passes == nil || !slices.ContainsFunc(d.passes[:], func(p pass) bool { return now < p.until && p.who.Equal(who) })) {
			has := func(n *node) bool {
				return slices.ContainsFunc(slices.Concat(n.opens, fs.loans[n]), func(h *handle) bool { return h.who.UID == who.UID })
			}
			inside := has(end)
			fs.above(end, func(between *node) bool {
				inside = inside || between != dir && has(between)
				return between == dir
			})
			steps = append(steps, step{dir, n.places[0].name, d.changes, inside})
		}
		n = dir
		return false
	})
	return steps
}

// guardSecond is guardWay for a request's other node.
func (fs *FS) guardSecond(h *fuse.InHeader, to uint64) func(*origin.Cred) (fuse.Status, bool) {
	return func(who *origin.Cred) (fuse.Status, bool) {
		err := fs.guardWay(h, who, to)
		return fs.status(err), err != nil
	}
}

// pass does what a lookup would have done.
func (fs *FS) pass(h *fuse.InHeader, who *origin.Cred, s step) error {
	if c := fs.consult(h, who, fs.modeOf(s.dir), s.dir); c != nil {
		if _, ok := c.entry(s.name); ok {
			return nil
		}
	}
	return s.dir.onOrigin(fs.Conn.Call(h), forNames, who, func(o *op) error {
		return o.inDirectory(s.dir, func(dir origin.FD) error {
			err := dir.Access(unix.X_OK)
			if errors.Is(err, unix.EACCES) && o.passedUnaided(s.dir, dir) {
				return nil
			}
			return err
		})
	})
}

// passedUnaided reports whether a directory shows that it is closed, as after another client's chmod, and its
// leases have ended. Whoever is below it then was there before, and may stay.
func (o *op) passedUnaided(n *node, dir origin.FD) bool {
	o.mu.Lock()
	n.dir.checked = 0
	o.mu.Unlock()
	public := o.public(n, dir)
	o.mu.Lock()
	defer o.mu.Unlock()
	if !public {
		n.dir.closingUntil = max(n.dir.closingUntil, n.dir.leasesEnd)
	}
	return !public && n.dir.leasesEnd < cache.Now()
}

func (fs *FS) notePass(s step, who *origin.Cred) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if d := s.dir.dir; d.changes == s.changes {
		if d.passes == nil {
			d.passes = new([4]pass)
		}
		copy(d.passes[1:], d.passes[:])
		d.passes[0] = pass{who, cache.Now() + cache.Stamp(Lease)}
	}
}

// refuseLookup returns the error for a lookup that has failed. The kernel drops the entry for everyone then,
// and detaches the mounts below it. If the name is still there for others, that must not happen.
func (fs *FS) refuseLookup(h *fuse.InHeader, at place, status fuse.Status) fuse.Status {
	if slices.Contains([]unix.Errno{unix.ENOENT, unix.ESTALE, unix.ENOTDIR, unix.ENAMETOOLONG}, unix.Errno(status)) {
		return status
	}
	fs.mu.Lock()
	dir, n := fs.nodes[at.parent], fs.nodeAt[at]
	below, known := fs.pathOf(at)
	entered := known && dir != nil && dir.dir != nil && dir.dir.entered
	var finder *origin.Cred
	if n != nil && n.isDir() {
		finder = n.finder
	}
	fs.mu.Unlock()
	if !entered {
		return status
	}
	if unix.Errno(status) == unix.ENFILE && finder != nil || slices.ContainsFunc(task.MountPoints(fs.Device), func(point string) bool { return policy.Within(point, "/"+below) }) {
		return fuse.Status(fusedev.KeepEntry)
	}
	// A process that stands below it loses its getcwd, until someone who may looks the name up. If the finder is refused too, trying again would never end.
	if who, err := caller(h); status == fuse.EACCES && finder != nil && (err != nil || who.UID != finder.UID || who.GID != finder.GID || !slices.Equal(who.Groups, finder.Groups)) {
		fs.Outside.Revisit(path.Join(fs.At, below), finder)
	}
	return status
}
