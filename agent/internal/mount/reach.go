package mount

import (
	"container/list"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Every call reaches its file one name at a time, from a descriptor of the
// parent, without following symlinks, and checks what it has found. So no race
// with a rename or a symlink can lead it out of the origin.

// directory is the state that only a directory's node has. FS.mu guards it.
type directory struct {
	fd  *origin.Descriptor // nil unless it is among the recently used
	use *list.Element
	search
	// entered says that the kernel may have entries in it.
	entered bool
	// walks follow the order of the listing, and that of the names.
	walks [2]walk
}

// inDirectory runs do with a directory's descriptor.
func (o *op) inDirectory(n *node, do func(origin.FD) error) error {
	dir, err := o.directory(n, 0)
	if err != nil {
		return err
	}
	defer dir.Drop()
	err = do(dir.FD)
	if errors.Is(err, unix.ESTALE) && n != o.root {
		// It may be the directory that is gone. Then its name must lead to a new node.
		if _, gone := dir.Stat("", origin.FromServer); errors.Is(gone, unix.ESTALE) {
			o.detach(n)
		}
	}
	return err
}

// directory returns a directory's descriptor, which the caller must drop.
func (o *op) directory(n *node, depth int) (*origin.Descriptor, error) {
	if n == nil || !n.isDir() || depth > maxDepth {
		return nil, errRetry
	}
	o.mu.Lock()
	if fd := n.dir.fd; fd != nil {
		if n.dir.use != nil {
			o.openDirs.MoveToFront(n.dir.use)
		}
		defer o.mu.Unlock()
		return fd.Hold(), nil
	}
	if len(n.opens) > 0 { // which follow it through another client's rename
		defer o.mu.Unlock()
		return n.opens[0].file.Hold(), nil
	}
	places, finder := n.places, n.finder
	o.mu.Unlock()
	if len(places) == 0 {
		return nil, errRetry
	}

	parent, err := o.directory(o.find(places[0].parent), depth+1)
	if err != nil {
		return nil, err
	}
	defer parent.Drop()
	var fd origin.FD
	open := func() (err error) {
		fd, err = parent.Open(places[0].name, unix.O_PATH|unix.O_DIRECTORY, 0)
		return err
	}
	// A process may stand in a directory that it could not reach from above.
	if err = open(); errors.Is(err, unix.EACCES) {
		err = o.borrowing(finder, open)
	}
	if err == nil {
		err = check(n, fd)
	}
	if err != nil {
		return nil, missing(err)
	}
	return o.keepDirectory(n, fd), nil
}

// borrowing runs do as another user.
func (o *op) borrowing(who *origin.Cred, do func() error) error {
	caller := o.thread.Who()
	err := o.thread.Become(who)
	if err == nil {
		err = do()
	}
	if err := o.thread.Become(caller); err != nil {
		panic(err) // the rest of the call would run as the wrong user
	}
	return err
}

// check closes a descriptor that is not the node's.
func check(n *node, fd origin.FD) error {
	a, err := fd.Stat("", origin.Identity)
	if err == nil && (!n.is(&a) || !n.isAt(fd, "")) {
		err = errRetry
	}
	if err != nil {
		fd.Close()
	}
	return err
}

// missing turns the errors of a name that no longer leads to its node into errRetry.
func missing(err error) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ESTALE) {
		return errRetry
	}
	return err
}

func (fs *FS) keepDirectory(n *node, fd origin.FD) *origin.Descriptor {
	d := origin.NewDescriptor(fd)
	most := min(fs.MaxDirectories, origin.Limit()/16)
	var evicted *origin.Descriptor
	fs.mu.Lock()
	if n.dir.fd == nil && n.ref != 0 {
		n.dir.fd, n.dir.use = d.Hold(), fs.openDirs.PushFront(n)
		fs.setWord(n, wordDirectory, uint64(fs.keep(fd)))
		if fs.openDirs.Len() > most {
			evicted = fs.closeDirectory(fs.openDirs.Back().Value.(*node))
		}
	}
	fs.mu.Unlock()
	if evicted != nil {
		evicted.Drop()
	}
	return d
}

// closeDirectory returns the descriptor, if any, for the caller to drop once it has let go of mu.
func (fs *FS) closeDirectory(n *node) *origin.Descriptor {
	if n.dir == nil || n.dir.fd == nil {
		return nil
	}
	fd := n.dir.fd
	fs.setWord(n, wordDirectory, 0)
	fs.openDirs.Remove(n.dir.use)
	n.dir.fd, n.dir.use = nil, nil
	return fd
}

// witness returns a descriptor that is known to be the node's, or nil. The caller must drop it.
func (fs *FS) witness(n *node) *origin.Descriptor {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	switch {
	case n.dir != nil && n.dir.fd != nil:
		return n.dir.fd.Hold()
	case len(n.opens) > 0:
		return n.opens[0].file.Hold()
	}
	return nil
}

// atPlaces tries a node's names until one works. A file with several may be
// out of the caller's reach by one and not by another.
func (o *op) atPlaces(n *node, try func(dir origin.FD, at place) error) error {
	o.mu.Lock()
	places := n.places
	o.mu.Unlock()
	var first error
	for _, at := range places {
		err := missing(o.inDirectory(o.find(at.parent), func(dir origin.FD) error { return try(dir, at) }))
		if !errors.Is(err, errRetry) && !errors.Is(err, unix.EACCES) {
			return err
		}
		if first == nil || errors.Is(err, unix.EACCES) {
			first = err
		}
	}
	if first == nil {
		return errRetry
	}
	return first
}

// reach runs do with a descriptor of the node, which may be an O_PATH one.
func (o *op) reach(n *node, do func(origin.FD) error) error {
	if n.isDir() {
		return o.inDirectory(n, do)
	}
	if w := o.witness(n); w != nil {
		defer w.Drop()
		return do(w.FD)
	}
	var fd origin.FD
	err := o.atPlaces(n, func(dir origin.FD, at place) (err error) {
		if fd, err = dir.Open(at.name, unix.O_PATH, 0); err != nil {
			return err
		}
		return check(n, fd)
	})
	if err != nil {
		return err
	}
	defer fd.Close()
	return do(fd)
}

// stat returns a node's attributes.
func (o *op) stat(n *node, f origin.Freshness) (a origin.Attr, err error) {
	if w := o.witness(n); w != nil {
		defer w.Drop()
		return w.Stat("", f)
	}
	err = o.atPlaces(n, func(dir origin.FD, at place) (err error) {
		if a, err = dir.Stat(at.name, f); err == nil && (!n.is(&a) || !n.isAt(dir, at.name)) {
			return errRetry
		}
		return err
	})
	if n.isDir() && errors.Is(err, unix.EACCES) {
		err = o.inDirectory(n, func(dir origin.FD) (err error) {
			a, err = dir.Stat("", f)
			return err
		})
	}
	return a, err
}
