package openfile

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// A deferred open is one that the catalog has granted, and that has no descriptor
// at the origin. It is completed, by an open by name, when a call needs one; and before
// this node changes the file's name or rights, which an open file must outlast.
// Under a lease other nodes may change those too, so there it is deferred only for a moment.

// maxDeferral is how long a file may be open under a lease before it is opened at the origin.
const maxDeferral = 250 * time.Millisecond

// ErrOutdated is the error of a deferred open that has been completed, and has found a later version, which its mode takes.
var ErrOutdated = errors.New("the file has changed since it was opened")

// Deferral is the terms on which an open was deferred.
type Deferral struct {
	// Version is the one that the user was allowed to read.
	Version pagemesh.Version
	// Grant is the catalog's answer, or nil.
	Grant *catalog.Known
	// completing is held while the open is completed.
	completing chan struct{}
}

func newDeferral(v pagemesh.Version, grant *catalog.Known) *Deferral {
	return &Deferral{v, grant, make(chan struct{}, 1)}
}

// expects leaves out the ctime, which a rename changes.
func (d *Deferral) expects(a *origin.Attr) bool {
	return int64(a.Size) == d.Version.Size && a.Version().Mtime == d.Version.Mtime
}

// Deferral returns the terms on which the open was last deferred, or nil.
func (f *File) Deferral() *Deferral { return f.deferral.Load() }

// Deferred reports whether the open has no descriptor now.
func (f *File) Deferred() bool {
	f.opens.mu.Lock()
	defer f.opens.mu.Unlock()
	return f.at == nil
}

// Defer puts a new open in the table without a descriptor. It reports false if the inode
// has deferred opens of another version, which an open at the origin completes.
func (f *File) Defer(v pagemesh.Version, grant *catalog.Known) bool {
	leased := f.Inode.Mode().Leased()
	o := lockOpens(f.Inode)
	defer o.unlock()
	if slices.ContainsFunc(o.files, deferredBefore(v)) || f.Inode.Stale() || f.recordDeferral(v, grant) != nil {
		return false
	}
	f.list(o)
	if leased {
		f.completeSoon()
	}
	return true
}

// completeSoon needs the opens' lock held.
func (f *File) completeSoon() {
	if f.Inode.IsDir() {
		return
	}
	f.due = f.after(maxDeferral, func() {
		if f.table.allows(f.Who.UID) == nil {
			_ = f.complete(context.Background()) // its next read reports the failure
		}
	})
}

func isDeferred(f *File) bool { return f.at == nil }

// deferredBefore chooses the opens that were deferred for another version.
func deferredBefore(v pagemesh.Version) func(*File) bool {
	return func(f *File) bool { return f.at == nil && f.deferral.Load().Version != v }
}

// Admit precedes the caching of a version's pages. The inode's number may have passed to
// another user's file, so each open that was deferred for another version must be able to open it.
func Admit(t *origin.Thread, n *inode.Inode, v pagemesh.Version) bool {
	for _, f := range opensOf(n).pick(deferredBefore(v)) {
		if _, err := f.reopen(t); err != nil {
			n.MarkStale()
			return false
		}
	}
	return true
}

// complete gives an open its descriptor. Another call may have done so meanwhile.
func (f *File) complete(ctx context.Context) error {
	completing := f.deferral.Load().completing
	select {
	case completing <- struct{}{}:
		defer func() { <-completing }()
	case <-ctx.Done():
		return unix.EINTR
	}
	return f.Inode.As(ctx, f.Who, func(t *origin.Thread) error {
		changed, err := f.reopen(t)
		if err == nil && changed {
			return ErrOutdated
		}
		return err
	})
}

// reopen is complete on a thread of any user.
func (f *File) reopen(t *origin.Thread) (changed bool, _ error) {
	n, deferred := f.Inode, f.opens.pick(isDeferred)
	if !slices.Contains(deferred, f) {
		return false, nil
	}
	found, err := f.openAtOrigin(t)
	if err != nil {
		_ = n.Disagrees(n.Mode()) // the error says as much
		return false, err
	}
	v := found.Attr.Version()
	if n.IsDir() || v == f.deferral.Load().Version || n.Disagrees(n.Mode()) != nil {
		return false, f.install(found.FD)
	}
	// All or none, because they share the pages.
	opened := map[*File]*inode.Opened{f: found}
	for _, other := range deferred {
		if other == f || other.deferral.Load().Version == v {
			continue
		}
		if opened[other], err = other.openAtOrigin(t); err != nil {
			for _, each := range opened {
				each.Close()
			}
			n.MarkStale()
			return false, unix.ESTALE
		}
	}
	f.Pages.Observe(v, found.Since)
	n.Expire()
	for each, found := range opened {
		err = errors.Join(err, each.install(found.FD))
	}
	return true, err
}

func (f *File) openAtOrigin(t *origin.Thread) (found *inode.Opened, err error) {
	n := f.Inode
	err = t.As(f.Who, func() (err error) {
		if n.IsDir() {
			return n.InDirectory(t, func(dir origin.FD) error {
				fd, err := dir.Reopen(f.Flags)
				if err == nil {
					found = &inode.Opened{Descriptor: origin.NewDescriptor(fd)}
				}
				return err
			})
		}
		found, err = n.OpenOwn(t, f.Flags)
		if errors.Is(err, inode.ErrStale) && n.FollowRename(t, f.deferral.Load().expects) {
			found, err = n.OpenOwn(t, f.Flags)
		}
		if err != nil { // it has lost its name, but another open may have it still
			if again, lost := n.OpenAgain(t, f.Flags); lost == nil {
				found, err = again, nil
			}
		}
		return err
	})
	if errors.Is(err, inode.ErrStale) {
		err = unix.ESTALE
	}
	return found, err
}

// Pin precedes a change to a file's name, rights or contents. Its opens have their descriptors from then on. n may be nil.
func Pin(t *origin.Thread, n *inode.Inode) {
	if n == nil {
		return
	}
	n.KeepOpen()
	for _, f := range opensOf(n).pick(isDeferred) {
		_, _ = f.reopen(t) // its next read reports the failure
	}
}

// PinDependents pins the opens that depend on the rights to an inode.
func (t *Table) PinDependents(thread *origin.Thread, n *inode.Inode) {
	Pin(thread, n)
	if !n.IsDir() || t.deferred.Load() == 0 {
		return
	}
	for _, f := range t.files.All() {
		if f.Inode.Name().Parent == n.ID && f.Deferred() {
			Pin(thread, f.Inode)
		}
	}
}
