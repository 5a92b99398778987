package exerciser

import (
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A file has a directory to itself, since a change in a directory suspends its leases.
type file struct {
	model
	dir, name string
	limit     int // of its size
	flock     bool
	handles   [4]*handle

	// named is the change that gave it its name.
	named change
	// changer is the node whose call may last have changed it on the server, and changed is when.
	changer *Node
	changed time.Time

	trail []call
}

func (f *file) path(root string) string { return filepath.Join(root, f.dir, f.name) }

// find returns an open handle that passes a test, or nil.
func (f *file) find(test func(*handle) bool) *handle {
	for _, h := range f.handles {
		if h != nil && test(h) {
			return h
		}
	}
	return nil
}

// unsent tells whether a handle has an unpublished change that passes a test.
func (f *file) unsent(h *handle, test func(*change) bool) bool {
	return slices.ContainsFunc(f.changes, func(c *change) bool { return c.through == h && c.published.IsZero() && test(c) })
}

func anyChange(*change) bool { return true }

// An actor is a user on a node.
type actor struct {
	node *Node
	uid  int
}

// A handle is an open file.
type handle struct {
	actor
	file      *file
	fd, flags int
	horizon   time.Time
	// sized is false while the kernel may not know the size that the horizon promises.
	sized   bool
	mapping []byte
	lock    int16
}

func (h *handle) view() view     { return view{h.node, h.horizon} }
func (h *handle) current() bool  { return h.file.current(h.view()) }
func (h *handle) reads() bool    { return h.flags&unix.O_ACCMODE != unix.O_WRONLY }
func (h *handle) writes() bool   { return h.flags&unix.O_ACCMODE != unix.O_RDONLY }
func (h *handle) has(f int) bool { return h.flags&f != 0 }

// A call is an entry of a file's trail. It is put into words only after a failure.
type call struct {
	actor
	at             time.Time
	kind           string
	fd             int
	offset, length int
	flags          int
	err            error
}

func (c call) String() string {
	text := fmt.Sprintf("%s %s, user %d: %s", c.at.Format("04:05.000"), c.node.Name, c.uid, c.kind)
	if c.fd != 0 {
		text += fmt.Sprint(" fd ", c.fd)
	}
	if c.length != 0 {
		text += fmt.Sprintf(", %d to %d", c.offset, c.offset+c.length)
	} else if c.offset != 0 {
		text += fmt.Sprint(", at ", c.offset)
	}
	for _, flag := range []struct {
		bit  int
		name string
	}{
		{unix.O_WRONLY, "O_WRONLY"}, {unix.O_RDWR, "O_RDWR"}, {unix.O_APPEND, "O_APPEND"},
		{unix.O_DIRECT, "O_DIRECT"}, {unix.O_DSYNC, "O_DSYNC"}, {unix.O_TRUNC, "O_TRUNC"},
	} {
		if c.flags&flag.bit != 0 {
			text += " " + flag.name
		}
	}
	if c.err != nil {
		text += ": " + c.err.Error()
	}
	return text
}

// passive tells whether the call changes nothing, unless its node has the file open for writing.
func (c call) passive() bool { return c.fd != 0 || c.kind == "open" && c.flags&unix.O_TRUNC == 0 }
