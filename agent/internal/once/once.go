// Package once runs the calls that must not be done twice.
//
// Each leaves a note before it acts. If its worker dies, the next one compares
// the origin with the note, and finishes the call or finds it done.
package once

import (
	"bytes"
	"errors"
	"hash/maphash"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Call is a FUSE request.
type Call interface {
	// Commit leaves a note, unless an earlier worker has.
	Commit(fusedev.Note)
	// Repeated returns the note that an earlier worker has left.
	Repeated() (fusedev.Note, bool)
	// InDoubt returns the error of a call of which nobody can tell whether it has been carried out.
	InDoubt() error
}

// The words of a note. Later releases read them too.
const (
	noteFlags = iota
	// noteNumber is the inode that a name had, or the size before an append.
	noteNumber
	noteHandle
	// noteTime is in nanoseconds since 1970.
	noteTime
)

// The flags.
const (
	noted = 1 << iota
	// contested says that another client has lately made the name, and may be using it as a lock.
	contested
)

const (
	// maxSkew is how far the server's clock may be behind ours.
	maxSkew = 2 * time.Second
	// contestLasts is how long a name stays contested.
	contestLasts = time.Minute
)

// Contested remembers the names that other clients have made lately, as far as there is room. The zero value is ready to use.
type Contested [1024]atomic.Pointer[contest]

type contest struct {
	name  inode.Name
	until cache.Stamp
}

var seed = maphash.MakeSeed()

func (c *Contested) slot(name inode.Name) *atomic.Pointer[contest] {
	return &c[maphash.Comparable(seed, name)%uint64(len(c))]
}

func (c *Contested) add(name inode.Name) {
	c.slot(name).Store(&contest{name, cache.Now() + cache.Stamp(contestLasts)})
}

func (c *Contested) has(name inode.Name) bool {
	last := c.slot(name).Load()
	return last != nil && last.name == name && cache.Now() < last.until
}

// Found follows a lookup.
func (c *Contested) Found(n *inode.Inode, f *inode.Found) {
	if time.Since(time.Unix(0, f.Attr.Version().Ctime)) <= contestLasts && !n.MadeHere() {
		c.add(f.Name)
	}
}

// Make runs create, which makes a name in dir. If an earlier worker has run it, and ours says
// that what is there now is as that would have left it, it reports so in place of the failure.
func (c *Contested) Make(call Call, dir origin.FD, name inode.Name, ours func(*origin.Attr) bool, create func() error) (before bool, _ error) {
	flags := uint64(noted)
	if c.has(name) {
		flags |= contested
	}
	call.Commit(fusedev.Note{noteFlags: flags, noteTime: uint64(time.Now().UnixNano())})
	err := create()
	if errors.Is(err, unix.EEXIST) {
		c.add(name)
	}
	note, repeated := call.Repeated()
	if !repeated || !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.EACCES) {
		return false, err
	}
	_, _ = dir.Stat("", origin.FromServer) // so that the origin does not take the name for missing
	a, unseen := dir.Stat(name.Base, origin.FromServer)
	switch {
	case unseen != nil && errors.Is(err, unix.EACCES), unseen == nil && a.Version().Ctime < int64(note[noteTime])-int64(maxSkew):
		return false, err
	case unseen != nil || note[noteFlags]&contested != 0 || !ours(&a):
		return false, call.InDoubt()
	}
	return true, nil
}

// NewOf returns the test of Make for a user's empty file of some type.
func NewOf(uid, kind uint32) func(*origin.Attr) bool {
	return func(a *origin.Attr) bool {
		// The server may squash root.
		return uint32(a.Type()) == kind && (a.Uid == uid || uid == 0) && (kind != unix.S_IFREG || a.Size == 0)
	}
}

// OpenMade opens a file that an earlier worker has made for this call, with the rights that only its maker's open has.
func OpenMade(dir origin.FD, name string, flags int, mode uint32) (origin.FD, error) {
	file, err := dir.Open(name, unix.O_PATH, 0)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	a, err := file.Stat("", origin.Cached)
	if err != nil {
		return 0, err
	}
	// NFS 3 sets the mode and the times of an exclusive create in a second step.
	if a.Mode&0o7777 != 0 {
		mode = uint32(a.Mode & 0o7777)
	}
	if err := errors.Join(unix.Chmod(file.Path(), mode|0o600), unix.UtimesNano(file.Path(), nil)); err != nil {
		return 0, err
	}
	fd, err := file.Reopen(flags & inode.PassedFlags)
	if failed := unix.Chmod(file.Path(), mode); err == nil && failed != nil {
		fd.Close()
		return 0, failed
	}
	return fd, err
}

// Remove runs remove, which takes a name in dir away from its file, unless an earlier worker has. The name may be another file's by now.
func Remove(call Call, dir *inode.Inode, fd origin.FD, base string, remove func() error) (before bool, _ error) {
	note, repeated := call.Repeated()
	if repeated {
		_, _ = fd.Stat("", origin.FromServer) // so that the origin does not take the name for present
	}
	f, err := dir.Describe(fd, base, origin.Identity)
	if repeated && (errors.Is(err, unix.ENOENT) || err == nil && (f.Attr.Ino != note[noteNumber] || !f.Handle.Matches(pagemesh.Handle(note[noteHandle])))) {
		return true, nil
	}
	// Without a handle, the number may be a new file's.
	if repeated && err == nil && f.Handle == 0 {
		if a, err := fd.Stat(base, origin.FromServer); err != nil || a.Version().Ctime > int64(note[noteTime]) {
			return false, call.InDoubt()
		}
	}
	note = fusedev.Note{}
	if err == nil {
		note = fusedev.Note{noteFlags: noted, noteNumber: f.Attr.Ino, noteHandle: uint64(f.Handle), noteTime: uint64(time.Now().UnixNano())}
	}
	call.Commit(note)
	err = remove()
	if repeated && errors.Is(err, unix.ENOENT) {
		return true, nil
	}
	return false, err
}

// BeforeAppend precedes an append to an inode's open file, and returns how much of it an earlier worker has written.
// The kernel sends a file's appends one at a time. exact says that the end of the file is where the server says.
func BeforeAppend(call Call, n *inode.Inode, fd origin.FD, data []byte, exact bool) (written int, _ error) {
	note, repeated := call.Repeated()
	freshness := origin.Remembered
	if _, forced := n.Freshness(inode.Mode{}, freshness); exact || repeated || forced { // as after a sync
		freshness = origin.FromServer
	} else if kind := n.FileSystem.Kind; kind.NFS() && !kind.FUSE() {
		freshness = origin.SizeOnly // as the kernel's client would for itself, just before it writes
	}
	a, err := fd.Stat("", freshness)
	if err != nil {
		return 0, err
	}
	call.Commit(fusedev.Note{noteFlags: noted, noteNumber: a.Size})
	if !repeated || a.Size == note[noteNumber] {
		return 0, nil
	}
	// Another client may have appended too, or instead.
	found := make([]byte, min(a.Size-note[noteNumber], uint64(len(data))))
	readable, err := fd.Reopen(unix.O_RDONLY)
	if err != nil {
		return 0, call.InDoubt()
	}
	file := origin.NewFile(readable)
	defer file.Drop()
	if n, err := file.ReadAt(found, int64(note[noteNumber]), len(found), true); err != nil || n < len(found) || !bytes.HasPrefix(data, found) {
		return 0, call.InDoubt()
	}
	return len(found), nil
}
