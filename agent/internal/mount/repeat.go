package mount

import (
	"bytes"
	"errors"
	"hash/maphash"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// A call that must not be done twice leaves a note before it acts. If its worker dies, the
// next one compares the origin with the note, and finishes the call or finds it done.

// The words of a fusedev.Note. Later releases read them too.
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
	// rivalLasts is how long a name stays contested.
	rivalLasts = time.Minute
)

// rivals remembers the names that other clients have made lately, as far as there is room. The zero value is ready to use.
type rivals struct {
	mu   sync.Mutex // guards seen; nothing is called under it
	seen [1024]struct {
		hash  uint64
		until cache.Stamp
	}
}

var placeSeed = maphash.MakeSeed()

func (r *rivals) add(at place) {
	hash := maphash.Comparable(placeSeed, at)
	r.mu.Lock()
	defer r.mu.Unlock()
	s := &r.seen[hash%uint64(len(r.seen))]
	s.hash, s.until = hash, cache.Now()+cache.Stamp(rivalLasts)
}

func (r *rivals) has(at place) bool {
	hash := maphash.Comparable(placeSeed, at)
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.seen[hash%uint64(len(r.seen))]
	return s.hash == hash && cache.Now() < s.until
}

// noteRival follows a lookup.
func (fs *FS) noteRival(n *node, s *sighting) {
	if time.Since(time.Unix(0, s.attr.Version().Ctime)) > rivalLasts {
		return
	}
	fs.mu.Lock()
	made := n.made
	fs.mu.Unlock()
	if !made {
		fs.rivals.add(s.at)
	}
}

func (fs *FS) noteMade(n *node) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.made = true
}

// makeOnce runs a call that makes a name. If an earlier worker has run it, and what is
// there now is as that call would have left it, it reports so in place of the failure.
func (o *op) makeOnce(dir origin.FD, name string, ours func(*origin.Attr) bool, call func() error) (before bool, err error) {
	at := place{o.node.id, name}
	flags := uint64(noted)
	if o.rivals.has(at) {
		flags |= contested
	}
	o.call.Commit(fusedev.Note{noteFlags: flags, noteTime: uint64(time.Now().UnixNano())})
	if err = call(); errors.Is(err, unix.EEXIST) {
		defer o.rivals.add(at)
	}
	note, repeated := o.call.Repeated()
	if !repeated || !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.EACCES) {
		return false, err
	}
	_, _ = dir.Stat("", origin.FromServer) // so that the origin does not take the name for missing
	a, unseen := dir.Stat(name, origin.FromServer)
	switch {
	case unseen != nil && errors.Is(err, unix.EACCES), unseen == nil && a.Version().Ctime < int64(note[noteTime])-int64(maxSkew):
		return false, err
	case unseen != nil || note[noteFlags]&contested != 0 || !ours(&a):
		return false, o.call.InDoubt()
	}
	return true, nil
}

// newAndOwn returns the test of makeOnce for an empty file of the caller's.
func (o *op) newAndOwn(kind uint32) func(*origin.Attr) bool {
	return func(a *origin.Attr) bool {
		// The server may squash root.
		return uint32(a.Type()) == kind && (a.Uid == o.header.Uid || o.header.Uid == 0) && (kind != unix.S_IFREG || a.Size == 0)
	}
}

// openMade opens a file that an earlier worker has made for this call, with the rights that only its maker's open has.
func openMade(dir origin.FD, name string, flags int, mode uint32) (origin.FD, error) {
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
	fd, err := file.Reopen(flags & passedFlags)
	if failed := unix.Chmod(file.Path(), mode); err == nil && failed != nil {
		fd.Close()
		return 0, failed
	}
	return fd, err
}

// removeOnce runs a call that takes a name away from its file, unless an earlier worker has. The name may be another file's by now.
func (o *op) removeOnce(dir origin.FD, name string, call func() error) (before bool, err error) {
	note, repeated := o.call.Repeated()
	if repeated {
		_, _ = dir.Stat("", origin.FromServer) // so that the origin does not take the name for present
	}
	s, err := o.identify(dir, name)
	if repeated && (errors.Is(err, unix.ENOENT) || err == nil && (s.attr.Ino != note[noteNumber] || !s.handle.Matches(pagemesh.Handle(note[noteHandle])))) {
		return true, nil
	}
	// Without a handle, the number may be a new file's.
	if repeated && err == nil && s.handle == 0 {
		if a, err := dir.Stat(name, origin.FromServer); err != nil || a.Version().Ctime > int64(note[noteTime]) {
			return false, o.call.InDoubt()
		}
	}
	if note = (fusedev.Note{}); err == nil {
		note = fusedev.Note{noteFlags: noted, noteNumber: s.attr.Ino, noteHandle: uint64(s.handle), noteTime: uint64(time.Now().UnixNano())}
	}
	o.call.Commit(note)
	if err = call(); repeated && errors.Is(err, unix.ENOENT) {
		return true, nil
	}
	return false, err
}

// commitAppend precedes an append, and returns how much of it an earlier worker has written.
// The kernel sends a file's appends one at a time.
func (o *op) commitAppend(h held, data []byte) (written int, _ error) {
	note, repeated := o.call.Repeated()
	freshness := origin.Remembered
	if repeated {
		freshness = origin.FromServer
	} else if _, forced := o.freshness(h.node, closeToOpen{}, freshness); forced { // as after a sync
		freshness = origin.FromServer
	} else if h.node.system.kind.NFS() && !h.node.system.kind.FUSE() {
		freshness = origin.SizeOnly // as the kernel's client would for itself, just before it writes
	}
	a, err := h.file.Stat("", freshness)
	if err != nil {
		return 0, err
	}
	o.call.Commit(fusedev.Note{noteFlags: noted, noteNumber: a.Size})
	if !repeated || a.Size == note[noteNumber] {
		return 0, nil
	}
	// Another client may have appended too, or instead.
	found := make([]byte, min(a.Size-note[noteNumber], uint64(len(data))))
	fd, err := h.file.Reopen(unix.O_RDONLY)
	if err != nil {
		return 0, o.call.InDoubt()
	}
	file := origin.NewFile(fd)
	defer file.Drop()
	if n, err := file.ReadAt(found, int64(note[noteNumber]), len(found), true); err != nil || n < len(found) || !bytes.HasPrefix(data, found) {
		return 0, o.call.InDoubt()
	}
	return len(found), nil
}
