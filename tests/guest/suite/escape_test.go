//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// outside makes a directory off the export, in which alice may do anything,
// and a check that nothing in it has been opened or changed since.
func outside(s *scene) (dir string, untouched func()) {
	dir, err := os.MkdirTemp("", "outside")
	s.must(err)
	s.Cleanup(func() { s.must(os.RemoveAll(dir)) })
	s.write(dir+"/file", secret)
	events, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	s.must(err)
	s.Cleanup(func() { s.must(unix.Close(events)) })
	for _, path := range []string{dir, dir + "/file"} {
		_, err = unix.InotifyAddWatch(events, path, unix.IN_ALL_EVENTS)
		s.must(err)
	}
	return dir, func() {
		s.Helper()
		event := make([]byte, page)
		if n, _ := unix.Read(events, event); n > 0 {
			s.Fatalf("a call reached outside the origin: inotify gives %q", event[:n])
		}
	}
}

// meddle makes every kind of call on dir and dir/file, each in a way that
// follows no symlink on the caller's side. Most fail, which is as it should be.
func meddle(s *scene, dir int) {
	if file, err := unix.Openat(dir, "file", unix.O_PATH|unix.O_NOFOLLOW, 0); err == nil {
		meddleWithFile(s, file)
		s.must(unix.Close(file))
	}
	for name, flags := range map[string]int{".": unix.O_RDONLY, "file": unix.O_RDWR | unix.O_TRUNC, "new": unix.O_WRONLY | unix.O_CREAT} {
		if file, err := unix.Openat(dir, name, flags|unix.O_NOFOLLOW, 0o644); err == nil {
			_ = unix.Close(file)
		}
	}
	_ = unix.Mkdirat(dir, "dir", 0o755)
	_ = unix.Linkat(dir, "file", dir, "link", 0)
	_ = unix.Renameat(dir, "link", dir, "new")
	_ = unix.Unlinkat(dir, "new", 0)
}

// meddleWithFile works on the very inode behind an O_PATH descriptor, whatever has its name now.
func meddleWithFile(s *scene, file int) {
	var st unix.Stat_t
	if unix.Fstat(file, &st) == nil && st.Size == int64(len(secret)) && st.Mode&unix.S_IFMT == unix.S_IFREG {
		s.Error("fstat shows the file outside")
	}
	self := fmt.Sprint("/proc/self/fd/", file)
	_ = readable(self)
	_ = unix.Chmod(self, 0o664)
	_ = unix.Chown(self, -1, staff)
	_ = unix.Truncate(self, 0)
	_ = unix.UtimesNano(self, nil)
	_ = unix.Setxattr(self, "user.key", nil, 0)
}

func TestSymlinkPutInPlaceLeadsNowhere(t *testing.T) {
	compare(t, func(s *scene) {
		target, untouched := outside(s)
		for _, victim := range []string{"file", ""} {
			name := "dir-" + victim
			s.must(os.Mkdir(s.a(name), 0o755))
			s.write(s.a(name+"/file"), nil)
			dir, file := s.open(s.a(name), unix.O_PATH), s.open(s.a(name+"/file"), unix.O_PATH)

			path := s.server(filepath.Join(name, victim))
			nextTick()
			s.must(os.Rename(path, path+".moved"))
			s.must(os.Symlink(filepath.Join(target, victim), path))
			// First with the old names still in every cache, then with the NFS client knowing better.
			meddleWithFile(s, fd(file))
			meddle(s, fd(dir))
			s.eventually(func() error {
				// The client trusts a name while it has the file's delegation, which a change recalls.
				link := s.beneath(filepath.Join(name, victim))
				changed := unix.UtimesNano(path+".moved", nil)
				_, listed := os.ReadDir(filepath.Dir(link))
				_, err := os.Readlink(link)
				return errors.Join(changed, listed, err)
			})
			meddleWithFile(s, fd(file))
			meddle(s, fd(dir))
			untouched()
		}
	})
}

func TestSymlinkRacesLeadNowhere(t *testing.T) {
	heavy(t, newV3)
	play(t, covered, func(s *scene) {
		target, untouched := outside(s)
		s.must(os.Mkdir(s.beneath("dir"), 0o755))
		s.write(s.beneath("dir/file"), nil)
		s.must(os.Symlink(target, s.beneath("link")))
		s.must(os.Symlink(target+"/file", s.beneath("dir/file.link")))

		// Swapping on the agent's own NFS mount shows it each change at once.
		var stop atomic.Bool
		swapper := start(func() error {
			for !stop.Load() {
				for _, pair := range [][2]string{{"dir", "link"}, {"dir/file", "dir/file.link"}} {
					name, link, aside := s.beneath(pair[0]), s.beneath(pair[1]), s.beneath(pair[0]+".aside")
					if err := errors.Join(os.Rename(name, aside), os.Rename(link, name), os.Rename(name, link), os.Rename(aside, name)); err != nil {
						return err
					}
				}
			}
			return nil
		})
		for entered := 0; entered < 40 && len(swapper) == 0; {
			if dir, err := unix.Open(s.a("dir"), unix.O_PATH|unix.O_NOFOLLOW|unix.O_DIRECTORY, 0); err == nil {
				entered++
				meddle(s, dir)
				s.must(unix.Close(dir))
			}
		}
		stop.Store(true)
		s.must(s.finish(swapper))
		untouched()
	})
}
