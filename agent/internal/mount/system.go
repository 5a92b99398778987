package mount

import (
	"crypto/rand"
	"errors"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	// gateThreads bounds the threads in each of a file system's gates.
	gateThreads = 64
	// maxReading bounds the buffers of a file system's READs in progress.
	maxReading = 64 << 20
)

// gate picks one of a file system's. Data has its own, so that it cannot hold up lookups.
type gate int

const (
	forNames gate = iota
	forData
)

// system is one file system within the origin. Each has its own threads and
// buffers, so one whose server is silent holds up only those who touch it.
type system struct {
	name   pagemesh.FileSystem
	device uint64
	kind   origin.Kind
	gates  [2]origin.Gate
	room   *semaphore.Weighted
	// unshared is why its files are neither kept, shared nor stored, or nil.
	unshared atomic.Pointer[error]
	// writable says that it is known to be no image.
	writable atomic.Bool
}

func newSystem(name pagemesh.FileSystem, device uint64, kind origin.Kind) *system {
	s := &system{
		name: name, device: device, kind: kind, room: semaphore.NewWeighted(maxReading),
		gates: [...]origin.Gate{origin.NewGate(gateThreads), origin.NewGate(gateThreads)},
	}
	if err := kind.Unsound(); err != nil {
		s.unshared.Store(&err)
	}
	return s
}

func (s *system) shared() bool { return s.unshared.Load() == nil }

// handle returns that of a name in one of the system's directories, or of fd itself for "".
func (s *system) handle(fd origin.FD, name string) pagemesh.Handle {
	if !s.kind.LastingHandles() {
		return 0
	}
	return fd.Handle(name)
}

// Room is part of fusedev.FileSystem.
func (fs *FS) Room(id fusedev.Node) *semaphore.Weighted {
	if n := fs.find(id); n != nil {
		return n.system.room
	}
	return fs.root.system.room
}

// Unshared returns why the origin is served without peers and disk, or nil.
func (fs *FS) Unshared() error {
	if why := fs.root.system.unshared.Load(); why != nil {
		return *why
	}
	return nil
}

// unshare ends the sharing of the file system that a node is in.
func (fs *FS) unshare(n *node, why error) {
	if n.system.unshared.CompareAndSwap(nil, &why) {
		name, _ := n.path()
		fs.Log.Warn("serving a file system without peers and disk from now on", "path", name, "error", why)
	}
}

var errImage = errors.New("it is a read-only image, and the next one may have the same inode numbers and times")

// mayBeInImage reports whether a file's times are those that the maker of an image sets, and nothing has ruled that out.
func (s *system) mayBeInImage(a *origin.Attr) bool {
	return a.Ctime.Nsec == 0 && a.Ctime == a.Mtime && !s.writable.Load() && s.shared()
}

// checkImage finds a squashfs or EROFS image behind a server, by its having no free block.
func (fs *FS) checkImage(n *node, found *opened) error {
	if !n.system.mayBeInImage(&found.attr) {
		return nil
	}
	var st unix.Statfs_t
	if err := origin.Retry(func() error { return unix.Fstatfs(int(found.fd.FD), &st) }); err != nil {
		return err
	}
	if st.Blocks > 0 && st.Bfree == 0 {
		fs.unshare(n, errImage)
	} else {
		n.system.writable.Store(true)
	}
	return nil
}

// cross returns the file system whose root has been seen. It asks no server.
func (o *op) cross(dir origin.FD, s *sighting) (*system, error) {
	if s.at.parent == 0 {
		return newSystem(o.Export.FileSystem("\x00"+rand.Text()), s.attr.Device(), origin.Kind{}), nil
	}
	fd, err := dir.Open(s.at.name, unix.O_PATH, 0)
	if err != nil {
		return nil, err
	}
	defer fd.Close()
	below, kind := fd.Mount()
	top, _ := o.Root.Mount()
	o.mu.Lock()
	root, known := o.pathOf(s.at)
	o.mu.Unlock()
	// Only the kernel can enforce these, and only for a whole mount.
	for _, option := range []string{"nosuid", "nodev", "noexec"} {
		if slices.Contains(strings.Split(below.Options, ","), option) && !slices.Contains(strings.Split(top.Options, ","), option) {
			o.Log.Warn("refusing a mount below the origin that has nosuid, nodev or noexec, which the origin has not", "path", path.Join(o.At, root))
			return nil, unix.EACCES
		}
	}
	// A file system of another type is likely to be this node's own, as a tmpfs is.
	if ours := o.root.system.kind; !known || kind.Type != ours.Type && (!kind.NFS() || !ours.NFS()) {
		root = "\x00" + rand.Text()
	}
	return newSystem(o.Export.FileSystem(root), s.attr.Device(), kind), nil
}
