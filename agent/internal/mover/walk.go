package mover

import (
	"context"
	"errors"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// threads bounds the lookups in progress.
var threads = origin.NewGate(256)

// step is one name of a path, and someone who may look it up.
type step struct {
	name string
	as   *origin.Cred
}

// walk leads from the top of the origin, or of its cover, to a place below.
type walk []step

// walkOrigin walks the origin, and returns the place too. Where the server refuses root, it goes as the directory's
// owner. The cover is walked only afterwards, because a refusal there can make the kernel detach the mount.
func walkOrigin(path string) (w walk, place int, err error) {
	place = originFD
	for rest := strings.TrimPrefix(path, "/"); rest != ""; {
		s, dir := step{as: origin.Root}, place
		s.name, rest, _ = strings.Cut(rest, "/")
		if place, err = s.lookUp(dir, rest != ""); errors.Is(err, unix.EACCES) {
			var st unix.Statx_t
			if err = unix.Statx(dir, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_UID|unix.STATX_GID, &st); err == nil {
				s.as = &origin.Cred{UID: st.Uid, GID: st.Gid}
				place, err = s.lookUp(dir, rest != "")
			}
		}
		if len(w) > 0 {
			_ = unix.Close(dir)
		}
		w = append(w, s)
		if err != nil {
			return nil, 0, err
		}
	}
	return w, place, nil
}

// follow returns the root of the top mount at the way's end.
func (w walk) follow(top int) (place int, err error) {
	place = top
	for i, s := range w {
		dir := place
		place, err = s.lookUp(dir, i < len(w)-1)
		if i > 0 {
			_ = unix.Close(dir)
		}
		if err != nil {
			return 0, err
		}
	}
	return place, nil
}

func (s step) lookUp(dir int, more bool) (fd int, err error) {
	flags := unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC
	if more {
		flags |= unix.O_DIRECTORY // which also makes NFS mount a file system that starts here
	}
	err = threads.As(context.Background(), s.as, func(*origin.Thread) error {
		return origin.Retry(func() (err error) {
			fd, err = unix.Openat(dir, s.name, flags, 0)
			return err
		})
	})
	return fd, err
}
