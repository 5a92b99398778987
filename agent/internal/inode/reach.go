package inode

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Every call reaches its file one name at a time, from a descriptor of the
// parent, without following symlinks, and checks what it has found. So no race
// with a rename or a symlink can lead it out of the origin.

// InDirectory runs do with a directory's descriptor. n may be nil.
func (n *Inode) InDirectory(t *origin.Thread, do func(origin.FD) error) error {
	dir, err := n.openDirectory(t, 0)
	if err != nil {
		return err
	}
	defer dir.Drop()
	err = do(dir.FD)
	if errors.Is(err, unix.ESTALE) && n.ID != RootID {
		// It may be the directory that is gone. Then its name must lead to a new inode.
		if _, gone := dir.Stat("", origin.FromServer); errors.Is(gone, unix.ESTALE) {
			n.MarkStale()
		}
	}
	return err
}

// openDirectory returns a directory's descriptor, which the caller must drop.
func (n *Inode) openDirectory(t *origin.Thread, depth int) (*origin.Descriptor, error) {
	if n == nil || !n.IsDir() || depth > maxDepth {
		return nil, ErrStale
	}
	if d := n.Descriptor(); d != nil { // which follows it through another client's rename
		return d, nil
	}
	names := n.names.Load()
	if names == nil {
		return nil, ErrStale
	}
	parent, err := n.table().Get(names.Parent).openDirectory(t, depth+1)
	if err != nil {
		return nil, err
	}
	defer parent.Drop()
	var fd origin.FD
	open := func() (err error) {
		fd, err = n.openPath(parent.FD, names.Base, unix.O_DIRECTORY)
		return err
	}
	// A process may stand in a directory that it could not reach from above.
	if err = open(); errors.Is(err, unix.EACCES) {
		err = t.As(n.Finder(), open)
	}
	if err != nil {
		return nil, staleIfMissing(err)
	}
	d := origin.NewDescriptor(fd)
	n.keepDirectory(d)
	return d, nil
}

// openPath opens a name with O_PATH, if it is still the inode's.
func (n *Inode) openPath(dir origin.FD, base string, flags int) (origin.FD, error) {
	fd, err := dir.Open(base, unix.O_PATH|flags, 0)
	if err != nil {
		return 0, err
	}
	a, err := fd.Stat("", origin.Identity)
	if err == nil && (!n.MayHave(&a) || !n.isAt(fd, "")) {
		err = ErrStale
	}
	if err != nil {
		fd.Close()
	}
	return fd, err
}

// staleIfMissing turns the errors of a name that no longer leads to its inode into ErrStale.
func staleIfMissing(err error) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ESTALE) {
		return ErrStale
	}
	return err
}

// Descriptor returns one that is known to be the inode's, which the caller must drop, or nil.
func (n *Inode) Descriptor() *origin.Descriptor {
	if d := n.keptDirectory(); d != nil {
		return d
	}
	return n.Opens().Descriptor()
}

// AtNames tries an inode's names until one works. A file with several may be
// out of the caller's reach by one and not by another.
func (n *Inode) AtNames(t *origin.Thread, try func(dir origin.FD, name Name) error) error {
	failure := ErrStale
	for name := range n.Names() {
		err := staleIfMissing(n.table().Get(name.Parent).InDirectory(t, func(dir origin.FD) error { return try(dir, name) }))
		if errors.Is(err, unix.EACCES) {
			failure = err
		} else if !errors.Is(err, ErrStale) {
			return err
		}
	}
	return failure
}

// Reach runs do with a descriptor of the inode, which may be an O_PATH one.
func (n *Inode) Reach(t *origin.Thread, do func(origin.FD) error) error {
	if n.IsDir() {
		return n.InDirectory(t, do)
	}
	if d := n.Descriptor(); d != nil {
		defer d.Drop()
		return do(d.FD)
	}
	var fd origin.FD
	err := n.AtNames(t, func(dir origin.FD, name Name) (err error) {
		fd, err = n.openPath(dir, name.Base, 0)
		return err
	})
	if err != nil {
		return err
	}
	defer fd.Close()
	return do(fd)
}

// Stat returns an inode's attributes.
func (n *Inode) Stat(t *origin.Thread, freshness origin.Freshness) (a origin.Attr, err error) {
	if d := n.Descriptor(); d != nil {
		defer d.Drop()
		return d.Stat("", freshness)
	}
	err = n.AtNames(t, func(dir origin.FD, name Name) (err error) {
		a, err = dir.Stat(name.Base, freshness)
		if err == nil && (!n.MayHave(&a) || !n.isAt(dir, name.Base)) {
			return ErrStale
		}
		return err
	})
	if n.IsDir() && errors.Is(err, unix.EACCES) {
		err = n.InDirectory(t, func(dir origin.FD) (err error) {
			a, err = dir.Stat("", freshness)
			return err
		})
	}
	return a, err
}
