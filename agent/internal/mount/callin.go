package mount

import (
	"context"
	"errors"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// admit precedes the caching of a version's pages. The inode's number may have passed to
// another user's file, so each loan of another version must be able to open it.
func (o *op) admit(n *node, v pagemesh.Version) bool {
	o.mu.Lock()
	old := n.loansBefore(v)
	o.mu.Unlock()
	for _, h := range old {
		if _, err := o.reopen(h); err != nil {
			o.detach(n)
			return false
		}
	}
	return true
}

// errOutdated is the error of a loan that has been called in, and has found a later version, which its mode takes.
var errOutdated = errors.New("the file has changed since it was lent")

// callIn gives a handle its file. Another call may have done so meanwhile.
func (fs *FS) callIn(ctx context.Context, h *handle) error {
	turn := h.loan.Load().turn
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return unix.EINTR
	}
	return h.node.onOrigin(ctx, forNames, h.who, func(o *op) error {
		changed, err := o.reopen(h)
		if err == nil && changed {
			err = errOutdated
		}
		return err
	})
}

// reopen is callIn for a thread of any user.
func (o *op) reopen(h *handle) (changed bool, err error) {
	n := h.node
	o.mu.Lock()
	lent, others := h.file == nil && h.ref != 0, slices.Clone(o.loans[n])
	o.mu.Unlock()
	if !lent {
		return false, nil
	}
	found, err := o.openLent(h)
	if err != nil {
		_ = o.modeOf(n).disagree(n)
		return false, err
	}
	v := found.attr.Version()
	if changed = !n.isDir() && v != h.loan.Load().version && o.modeOf(n).disagree(n) == nil; !changed {
		return false, o.install(h, found.fd.FD, oldOpen)
	}
	// All or none, because they share the pages.
	repaid := map[*handle]*opened{h: found}
	for _, other := range others {
		if other == h || other.loan.Load().version == v {
			continue
		}
		if repaid[other], err = o.openLent(other); err != nil {
			delete(repaid, other)
			for _, found := range repaid {
				found.fd.Drop()
			}
			o.detach(n)
			return false, unix.ESTALE
		}
	}
	h.cache.Observe(v, found.since)
	o.Conn.Expire(n.id)
	for each, found := range repaid {
		err = errors.Join(err, o.install(each, found.fd.FD, oldOpen))
	}
	return true, err
}

func (o *op) openLent(h *handle) (found *opened, err error) {
	n := h.node
	err = o.borrowing(h.who, func() (err error) {
		if n.isDir() {
			return o.inDirectory(n, func(dir origin.FD) error {
				fd, err := dir.Reopen(h.flags)
				found = &opened{fd: origin.NewDescriptor(fd)}
				return err
			})
		}
		if found, err = o.openOwn(n, h.flags); errors.Is(err, errRetry) && o.followRename(h) {
			found, err = o.openOwn(n, h.flags)
		}
		if err != nil { // it has lost its name, but another open may have it still
			if again, lost := o.openAgain(n, h.flags); lost == nil {
				found, err = again, nil
			}
		}
		return err
	})
	if errors.Is(err, errRetry) {
		err = unix.ESTALE
	}
	return found, err
}

// openOwn is openByName, but gives no other file than the node's.
func (o *op) openOwn(n *node, flags int) (*opened, error) {
	found, err := o.openByName(n, flags)
	if err == nil && !n.fits(&found.sighting) {
		found.fd.Drop()
		return nil, errRetry
	}
	return found, err
}

// followRename looks for a loan's file under another name in its directory, as after the rotation of a log.
func (o *op) followRename(h *handle) (found bool) {
	n := h.node
	space := buffer.Get(listingBatch)
	defer space.Release()
	_ = o.atPlaces(n, func(dir origin.FD, at place) error { // if it fails, the file is not found
		fd, err := dir.Reopen(listingFlags)
		if err != nil {
			return err
		}
		defer fd.Close()
		for seen := 0; seen < catalog.MaxEntries; {
			batch, err := fd.Entries(space.Bytes())
			if len(batch) == 0 {
				return err
			}
			seen += len(batch)
			if i := slices.IndexFunc(batch, func(e fuse.DirEntry) bool { return e.Ino == n.inode }); i >= 0 {
				// The number may be a new file's.
				a, err := dir.Stat(batch[i].Name, origin.FromServer)
				if found = err == nil && n.isAt(dir, batch[i].Name) && h.loan.Load().resembles(&a); found {
					o.move(n, at, place{at.parent, batch[i].Name})
				}
				return err
			}
		}
		return nil
	})
	return found
}

// callInFile precedes a change to a file's name, rights or contents. Its opens keep their descriptors from then on.
func (o *op) callInFile(n *node) {
	o.mu.Lock()
	due := slices.Clone(o.loans[n])
	if !n.keepOpen && !n.isDir() && len(due)+len(n.opens) > 0 {
		n.keepOpen = true
		o.save(n)
	}
	o.mu.Unlock()
	for _, h := range due {
		_, _ = o.reopen(h) // its next read reports the failure
	}
}

// callInAt calls in the loans of the file that has a name.
func (o *op) callInAt(at place) {
	if n := o.named(at); n != nil {
		o.callInFile(n)
	}
}

// callInOwn calls in the loans that depend on the rights to the op's node.
func (o *op) callInOwn() {
	due := []*node{o.node}
	o.mu.Lock()
	for n := range o.loans {
		if n.place().parent == o.node.id {
			due = append(due, n)
		}
	}
	o.mu.Unlock()
	for _, n := range due {
		o.callInFile(n)
	}
}
