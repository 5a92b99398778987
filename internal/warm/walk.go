// Package warm reads or evicts the files below some paths. It runs in a process
// of the user's own, so it reaches only what that user may read.
package warm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// File is a regular file on a pagemesh mount.
type File struct {
	Path   string
	Size   int64
	device uint64
}

// idOf returns the device and the inode.
func idOf(info fs.FileInfo) [2]uint64 {
	st := info.Sys().(*syscall.Stat_t)
	return [2]uint64{st.Dev, st.Ino}
}

// Open refuses whatever has taken the file's name since the walk, before it opens
// that: the tree's owner could lead root to a device.
func (f File) Open() (*os.File, error) {
	handle, err := os.OpenFile(f.Path, unix.O_PATH, 0)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	info, err := handle.Stat()
	if err != nil {
		return nil, err
	}
	if idOf(info)[0] != f.device || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s has been replaced by what is not a file on its mount", f.Path)
	}
	fd, err := unix.Open(fmt.Sprint("/proc/self/fd/", handle.Fd()), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: f.Path, Err: err}
	}
	return os.NewFile(uintptr(fd), f.Path), nil
}

// covered picks the mounts that a walk keeps to. Tests, which have no mount of ours, replace it.
var covered = mountinfo.FSTypeFilter("fuse.pagemesh")

// Walk visits each regular file below the paths once, however many names it has.
// It follows a symlink only if that is one of the paths.
func Walk(ctx context.Context, paths []string, visit func(File), fail func(error)) {
	mounts, err := mountinfo.GetMounts(covered)
	if err != nil {
		fail(fmt.Errorf("read the mount table: %w", err))
		return
	}
	w := walker{ctx: ctx, visit: visit, fail: fail, seen: map[[2]uint64]bool{}}
	for _, m := range mounts {
		w.devices = append(w.devices, unix.Mkdev(uint32(m.Major), uint32(m.Minor)))
	}
	for _, path := range paths {
		switch info, err := os.Stat(path); {
		case err != nil:
			fail(err)
		case !w.covers(info):
			fail(fmt.Errorf("%s is not on a pagemesh mount; pagemesh status lists them", path))
		default:
			w.enter(path, info)
		}
	}
}

type walker struct {
	ctx     context.Context
	visit   func(File)
	fail    func(error)
	devices []uint64
	seen    map[[2]uint64]bool
}

func (w *walker) covers(info fs.FileInfo) bool {
	return slices.Contains(w.devices, idOf(info)[0])
}

func (w *walker) enter(path string, info fs.FileInfo) {
	id := idOf(info)
	if w.seen[id] || w.ctx.Err() != nil {
		return
	}
	w.seen[id] = true
	if info.Mode().IsRegular() {
		w.visit(File{path, info.Size(), id[0]})
	}
	if !info.IsDir() {
		return
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		w.fail(err)
	}
	for _, e := range entries {
		if info, err := e.Info(); err == nil && w.covers(info) {
			w.enter(strings.TrimSuffix(path, "/")+"/"+e.Name(), info) // not cleaned: .. may follow a symlink
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			w.fail(err)
		}
	}
}
