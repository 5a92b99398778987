// Package warm reads or evicts the files below some paths. It runs in a process
// of the user's own, so it reaches only what that user may read.
package warm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// File is a regular file on a pagemesh mount.
type File struct {
	Path string
	Size int64
}

// Open does not wait, even if the name has become a FIFO's.
func (f File) Open() (*os.File, error) { return os.OpenFile(f.Path, os.O_RDONLY|unix.O_NONBLOCK, 0) }

// Walk visits each regular file below the paths once, however many names it has.
// It follows a symlink only if that is one of the paths.
func Walk(ctx context.Context, paths []string, visit func(File), fail func(error)) {
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.pagemesh"))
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
	return slices.Contains(w.devices, info.Sys().(*syscall.Stat_t).Dev)
}

func (w *walker) enter(path string, info fs.FileInfo) {
	st := info.Sys().(*syscall.Stat_t)
	id := [2]uint64{st.Dev, st.Ino}
	if w.seen[id] || w.ctx.Err() != nil {
		return
	}
	w.seen[id] = true
	if info.Mode().IsRegular() {
		w.visit(File{path, info.Size()})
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
			w.enter(filepath.Join(path, e.Name()), info)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			w.fail(err)
		}
	}
}
