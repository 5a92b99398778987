//go:build guest

package suite_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

const (
	page  = 4 << 10
	block = 256 << 10
)

// noise returns bytes that depend on the seed, and that no other offset repeats.
func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

func (s *scene) write(path string, data []byte) {
	s.Helper()
	s.must(os.WriteFile(path, data, 0o644))
}

// writeAt opens a file, changes part of it and closes it.
func writeAt(path string, data []byte, offset int) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(data, int64(offset))
	return errors.Join(err, file.Close())
}

func appendTo(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Close())
}

// place makes a file on the server itself, with any owner and mode.
func (s *scene) place(name string, data []byte, owner guestlab.User, mode uint32) {
	s.Helper()
	root.Do(func() {
		s.write(s.server(name), data)
		s.must(os.Chown(s.server(name), owner.UID, owner.GID))
		s.must(unix.Chmod(s.server(name), mode))
	})
}

// cached makes a file of alice's, and has every node read it into its cache.
func (s *scene) cached(name string, data []byte) {
	s.Helper()
	s.place(name, data, alice, 0o644)
	s.settle(name)
	s.expectEverywhere(name, data)
}

// open opens a file that is closed at the end of the test, unless the test closes it.
func (s *scene) open(path string, flags int) *os.File {
	s.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	s.must(err)
	s.Cleanup(func() { _ = file.Close() })
	return file
}

func fd(file *os.File) int { return int(file.Fd()) }

func (s *scene) stat(path string) (st unix.Stat_t) {
	s.Helper()
	s.must(unix.Lstat(path, &st))
	return st
}

// describe gives the attributes that do not depend on the mount or the moment.
func describe(st unix.Stat_t) string {
	text := fmt.Sprintf("mode %o, owner %d:%d, %d links", st.Mode, st.Uid, st.Gid, st.Nlink)
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		text += fmt.Sprintf(", size %d, rdev %#x", st.Size, st.Rdev)
	}
	return text
}

// differ says where got departs from want, or returns nil.
func differ(what string, got, want []byte) error {
	if bytes.Equal(got, want) {
		return nil
	}
	at := 0
	for at < len(got) && at < len(want) && got[at] == want[at] {
		at++
	}
	return fmt.Errorf("%s: %d bytes, want %d; from offset %d: %.24q, want %.24q", what, len(got), len(want), at, got[at:], want[at:])
}

// holds opens a file afresh and checks its contents.
func holds(path string, want []byte) error {
	got, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return differ(path, got, want)
}

func readable(path string) error {
	_, err := os.ReadFile(path)
	return err
}

func (s *scene) expect(path string, want []byte) {
	s.Helper()
	s.must(holds(path, want))
}

func (s *scene) expectEverywhere(name string, want []byte) {
	s.Helper()
	for _, node := range s.cluster {
		s.expect(s.on(node, name), want)
	}
}

// expectOpen checks how an open file starts.
func (s *scene) expectOpen(file *os.File, want []byte) {
	s.Helper()
	got := make([]byte, len(want))
	_, err := file.ReadAt(got, 0)
	s.must(err)
	s.must(differ(file.Name(), got, want))
}

// mmap maps a file, shared, until the end of the test or until unmap is called.
func (s *scene) mmap(file *os.File, size, protection int) (memory []byte, unmap func()) {
	s.Helper()
	memory, err := unix.Mmap(fd(file), 0, size, protection, unix.MAP_SHARED)
	s.must(err)
	unmap = sync.OnceFunc(func() { s.must(unix.Munmap(memory)) })
	s.Cleanup(unmap)
	return memory, unmap
}

// copyMapped is copy, but SIGBUS fails the test instead of ending the process.
func (s *scene) copyMapped(to, from []byte) {
	s.Helper()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			s.Fatal("touching a mapping:", fault)
		}
	}()
	copy(to, from)
}

func (s *scene) expectMapped(memory, want []byte) {
	s.Helper()
	got := make([]byte, len(memory))
	s.copyMapped(got, memory)
	s.must(differ("the mapping", got, want))
}

// names lists a directory.
func names(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	var list []string
	for _, entry := range entries {
		list = append(list, entry.Name())
	}
	return list, err
}

// shell runs a script as alice in dir, and returns what it printed.
func (s *scene) shell(dir, script string) string {
	s.Helper()
	out, err := alice.Run(s.Context(), dir, "sh", "-ec", script)
	if err != nil {
		s.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(out)
}

// program returns the bytes of one of the system's programs.
func (s *scene) program(name string) []byte {
	s.Helper()
	code, err := os.ReadFile("/usr/bin/" + name)
	s.must(err)
	return code
}
