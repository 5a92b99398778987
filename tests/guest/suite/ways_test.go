//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestPlantedFilesInAStickyDirectory(t *testing.T) {
	for _, setting := range []string{"symlinks", "regular", "fifos"} {
		path := "/proc/sys/fs/protected_" + setting
		was, err := os.ReadFile(path)
		if err = errors.Join(err, os.WriteFile(path, []byte("1"), 0)); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = os.WriteFile(path, was, 0) })
	}
	compare(t, func(s *scene) {
		s.place("own", secret, alice, 0o644)
		root.Do(func() { s.must(errors.Join(os.Mkdir(s.server("tmp"), 0o777), unix.Chmod(s.server("tmp"), 0o1777))) })
		bob.Do(func() {
			s.must(errors.Join(os.Symlink("../own", s.a("tmp/link")), os.WriteFile(s.a("tmp/file"), nil, 0o666), unix.Mkfifo(s.a("tmp/fifo"), 0o666)))
			s.must(errors.Join(os.Chmod(s.a("tmp/file"), 0o666), os.Chmod(s.a("tmp/fifo"), 0o666)))
			s.noteErr("the owner follows", readable(s.a("tmp/link")))
		})
		_, err := os.Readlink(s.a("tmp/link"))
		s.noteErr("readlink", err)
		for _, name := range []string{"link", "file", "fifo"} {
			for _, flags := range []int{unix.O_RDWR, unix.O_RDWR | unix.O_CREAT} {
				file, err := os.OpenFile(s.a("tmp/"+name), flags, 0o644)
				if s.noteErr(fmt.Sprint(name, flags), err) {
					s.must(file.Close())
				}
				if name == "link" {
					s.refused("following another user's symlink", err, unix.EACCES)
				}
			}
		}
	})
}

func TestOpenFileCanBeReopenedPastAPrivateDirectory(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(os.Mkdir(s.a("dir"), 0o700))
		for _, mode := range []os.FileMode{0o644, 0o600} {
			path := s.a(fmt.Sprint("dir/", mode))
			s.must(os.WriteFile(path, secret, mode))
			file := s.open(path, os.O_RDONLY)
			bob.Do(func() {
				s.refused("by name", readable(path), unix.EACCES)
				s.noteErr(mode.String(), readable(fmt.Sprint("/proc/self/fd/", fd(file))))
			})
		}
	})
}

func TestOpenOfAReplacedHardLink(t *testing.T) {
	play(t, covered, func(s *scene) {
		s.write(s.a("first"), []byte("old"))
		s.must(os.Link(s.a("first"), s.a("second")))
		s.write(s.beneath("new"), []byte("new"))
		s.stat(s.a("first"))
		s.stat(s.a("second"))
		s.must(os.Rename(s.beneath("new"), s.beneath("second")))
		s.expect(s.a("second"), []byte("new"))
	})
}
