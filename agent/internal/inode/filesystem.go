package inode

import (
	"context"
	"crypto/rand"
	"errors"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	// MaxThreads bounds those in each of a file system's gates.
	MaxThreads = 64
	// maxReading bounds the buffers of a file system's READs in progress.
	maxReading = 64 << 20
)

// FileSystem is one within the origin. Each has its own threads and
// buffers, so one whose server is silent holds up only those who touch it.
type FileSystem struct {
	Device uint64
	Kind   origin.Kind
	// Data has its own gate, so that it cannot hold up lookups.
	Metadata, Data *origin.Gate
	// Room bounds the bytes of the READs in progress.
	Room *semaphore.Weighted

	table *Table
	name  pagemesh.FileSystem
	// unshared is why its files are neither kept, shared nor stored, or nil.
	unshared atomic.Pointer[error]
	// writable says that it is known to be no image.
	writable atomic.Bool
}

func (t *Table) newFileSystem(name pagemesh.FileSystem, device uint64, kind origin.Kind) *FileSystem {
	fs := &FileSystem{
		table: t, name: name, Device: device, Kind: kind, Room: semaphore.NewWeighted(maxReading),
		Metadata: origin.NewGate(MaxThreads), Data: origin.NewGate(MaxThreads),
	}
	if err := kind.Unsound(); err != nil {
		fs.unshared.Store(&err)
	}
	return fs
}

// As runs do as a user, on one of the threads for the metadata of the inode's file system.
func (n *Inode) As(ctx context.Context, who *origin.Cred, do func(*origin.Thread) error) error {
	return n.FileSystem.Metadata.As(ctx, who, do)
}

// Handle returns that of a name in one of the file system's directories, or of fd itself for "".
func (fs *FileSystem) Handle(fd origin.FD, base string) pagemesh.Handle {
	if !fs.Kind.LastingHandles() {
		return 0
	}
	return fd.Handle(base)
}

// Unshared returns why the file system is served without peers and disk, or nil.
func (fs *FileSystem) Unshared() error {
	if why := fs.unshared.Load(); why != nil {
		return *why
	}
	return nil
}

// unshare ends the sharing of the inode's file system.
func (n *Inode) unshare(why error) {
	if n.FileSystem.unshared.CompareAndSwap(nil, &why) {
		name, _ := n.Path()
		n.table().Log.Warn("serving a file system without peers and disk from now on", "path", name, "error", why)
	}
}

var errImage = errors.New("it is a read-only image, and the next one may have the same inode numbers and times")

// MayBeImage reports whether a file's times are those that the maker of an image sets, and nothing has ruled that out.
func (fs *FileSystem) MayBeImage(a *origin.Attr) bool {
	return a.Ctime.Nsec == 0 && a.Ctime == a.Mtime && !fs.writable.Load() && fs.Unshared() == nil
}

// CheckImage finds a squashfs or EROFS image behind a server, by its having no free block.
func (n *Inode) CheckImage(f *Opened) error {
	if !n.FileSystem.MayBeImage(&f.Attr) {
		return nil
	}
	st, err := f.Statfs()
	if err != nil {
		return err
	}
	if st.Blocks > 0 && st.Bfree == 0 {
		n.unshare(errImage)
	} else {
		n.FileSystem.writable.Store(true)
	}
	return nil
}

// cross returns the file system whose root has been found in dir. It asks no server.
func (t *Table) cross(dir origin.FD, f *Found) (*FileSystem, error) {
	private := "\x00" + rand.Text() // a name that no other node has
	if f.Name.Parent == 0 {
		return t.newFileSystem(t.Export.FileSystem(private), f.Attr.Device(), origin.Kind{}), nil
	}
	fd, err := dir.Open(f.Name.Base, unix.O_PATH, 0)
	if err != nil {
		return nil, err
	}
	defer fd.Close()
	below, kind := fd.Mount()
	top, _ := t.Root.Mount()
	root, known := t.PathOf(f.Name)
	// Only the kernel can enforce these, and only for a whole mount.
	for _, option := range []string{"nosuid", "nodev", "noexec"} {
		if slices.Contains(strings.Split(below.Options, ","), option) && !slices.Contains(strings.Split(top.Options, ","), option) {
			t.Log.Warn("refusing a mount below the origin that has nosuid, nodev or noexec, which the origin has not", "path", path.Join(t.At, root))
			return nil, unix.EACCES
		}
	}
	// A file system of another type is likely to be this node's own, as a tmpfs is.
	if ours := t.root.FileSystem.Kind; !known || kind.Type != ours.Type && (!kind.NFS() || !ours.NFS()) {
		root = private
	}
	return t.newFileSystem(t.Export.FileSystem(root), f.Attr.Device(), kind), nil
}
