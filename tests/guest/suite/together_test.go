//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Plain NFS loses records here, unless the writers lock.
func TestRecordsOfSeveralNodesShareAPage(t *testing.T) {
	needAgents(t)
	play(t, covered, func(s *scene) {
		const record, records = 100, 60
		for _, access := range []int{os.O_RDWR, os.O_WRONLY} {
			name, want := fmt.Sprint("file", access), noise(byte(access), record*records)
			var files []*os.File
			for _, node := range s.cluster {
				files = append(files, s.open(s.on(node, name), access|os.O_CREATE))
			}
			for i := range records {
				_, err := files[i%len(files)].WriteAt(want[i*record:][:record], int64(i*record))
				s.must(err)
			}
			for _, file := range slices.Concat(files, files) {
				s.must(file.Sync())
			}
			s.expect(s.server(name), want)
			for _, file := range files {
				if access == os.O_RDWR {
					s.expectOpen(file, want)
				}
			}
		}
	})
}

func TestNameThatAnotherNodeHasJustMadeOpens(t *testing.T) {
	needAgents(t)
	play(t, covered, func(s *scene) {
		for _, flags := range []int{os.O_RDONLY, os.O_RDWR} {
			name := fmt.Sprint("file", flags)
			s.refused("before", readable(s.a(name)), unix.ENOENT)
			nextTick()
			s.write(s.b(name), secret)
			s.expectOpen(s.open(s.a(name), flags), secret)
		}
	})
}

func TestWriterHearsOfAFailedWriteBackAndReaderDoesNot(t *testing.T) {
	compareIn(t, "small", func(s *scene) {
		const size = 4 * block
		writers := []*os.File{s.open(s.a("file"), os.O_RDWR|os.O_CREATE), s.open(s.a("file"), os.O_RDWR)}
		s.must(writers[0].Truncate(size))
		root.Do(func() {
			s.refused("filling the server", os.WriteFile(s.server("filler"), make([]byte, 20<<20), 0o644), unix.ENOSPC)
		})
		for i, writer := range writers {
			memory, unmap := s.mmap(writer, size, unix.PROT_READ|unix.PROT_WRITE)
			s.copyMapped(memory[i*size/2:], noise(1, size/2))
			unmap()
		}
		reader := s.open(s.a("file"), os.O_RDONLY)
		_, err := reader.Read(make([]byte, 1))
		s.must(errors.Join(err, reader.Close()))
		for _, writer := range writers {
			s.refused("a writer's close", writer.Close(), unix.ENOSPC)
		}
	})
}

// Neither can tell which bytes of a page a mapping has changed.
func TestMappingAndAnotherNodesWriteToOnePage(t *testing.T) {
	compare(t, func(s *scene) {
		s.place("file", []byte("...."), alice, 0o644)
		memory, _ := s.mmap(s.open(s.a("file"), os.O_RDWR), 4, unix.PROT_READ|unix.PROT_WRITE)
		s.copyMapped(memory, []byte("M"))
		nextTick()
		s.must(errors.Join(writeAt(s.b("file"), []byte("W"), 2), unix.Msync(memory, unix.MS_SYNC)))
		stored, err := os.ReadFile(s.server("file"))
		s.must(err)
		s.note("the file", string(stored))
		s.Logf("the server has %q", stored)
	})
}

// TestChildNamesALock prints the process that has a file locked.
func TestChildNamesALock(t *testing.T) {
	file, err := os.Open(childPath(t))
	lock := unix.Flock_t{Type: unix.F_RDLCK}
	if err = errors.Join(err, unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock)); err != nil {
		t.Fatal(err)
	}
	fmt.Printf("locked by %d.\n", lock.Pid)
}

func TestGetlkNamesAProcessOnTheNode(t *testing.T) {
	compare(t, func(s *scene) {
		a, _, _ := s.contended()
		s.must(fcntlLock.try(a))
		out, err := child(s.Context(), "TestChildNamesALock", a.Name()).Output()
		s.must(err)
		if !strings.Contains(string(out), fmt.Sprintf("locked by %d.", os.Getpid())) {
			s.Errorf("process %d has the lock, but another finds: %s", os.Getpid(), out)
		}
	})
}
