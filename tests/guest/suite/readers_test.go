//go:build guest

package suite_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Plain NFS loses the X here: a client that caches a page sends all of it.
func TestWritesToOnePageFromTwoNodes(t *testing.T) {
	needAgents(t)
	play(t, covered, func(s *scene) {
		s.cached("file", []byte(".."))
		first, second := s.open(s.a("file"), os.O_RDWR), s.open(s.b("file"), os.O_RDWR)
		_, err := first.WriteAt([]byte("X"), 0)
		s.must(err)
		_, err = second.WriteAt([]byte("Y"), 1)
		s.must(err)
		s.must(first.Close())
		nextTick()
		s.must(second.Close())
		s.expectEverywhere("file", []byte("XY"))
	})
}

func TestOpenSeesAnAppendAtOnce(t *testing.T) {
	ways := map[string]func(s *scene, file *os.File, want []byte){
		"read": (*scene).expectOpen,
		"mmap": func(s *scene, file *os.File, want []byte) {
			memory, unmap := s.mmap(file, len(want), unix.PROT_READ)
			defer unmap()
			s.expectMapped(memory, want)
		},
		"sendfile": func(s *scene, file *os.File, want []byte) {
			copied := s.open(s.server("copy"), os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
			_, err := unix.Sendfile(fd(copied), fd(file), nil, 2*len(want))
			s.must(err)
			s.expect(copied.Name(), want)
		},
		"lseek": func(s *scene, file *os.File, want []byte) {
			if size, err := file.Seek(0, io.SeekEnd); err != nil || size != int64(len(want)) {
				s.Errorf("the end is at %d (%v), want %d", size, err, len(want))
			}
		},
	}
	compare(t, func(s *scene) {
		const before = page + 100
		data := noise(1, 5*page)
		for way := range ways {
			s.place(way, data[:before], alice, 0o644)
		}
		for way, check := range ways {
			s.settle(way)
			s.expect(s.a(way), data[:before])
			s.must(appendTo(s.outsider(way), data[before:]))
			// os.Open may call fstat, which would refresh the size and hide the fault.
			opened, err := unix.Open(s.a(way), unix.O_RDONLY|unix.O_CLOEXEC, 0)
			s.must(err)
			file := os.NewFile(uintptr(opened), way)
			check(s, file, data)
			s.must(file.Close())
		}
	})
}

// lease is how long the agent lets the kernel keep attributes: a stated
// difference from NFS, by which stat and an open file may lag behind it.
const lease = 100 * time.Millisecond

// noLaterThanNFS waits until node a's NFS mount shows a change to name, and for
// lag more. The very next look through the agent must then show it too.
func (s *scene) noLaterThanNFS(name string, lag time.Duration, shows func(path string) error) {
	s.Helper()
	s.eventually(func() error {
		_ = shows(s.a(name)) // keeps whatever the agent caches as fresh as can be
		return shows(s.beneath(name))
	})
	if lag > 0 {
		// The kernel rounds a lease up to its clock's ticks.
		time.Sleep(lag)
		for range 3 {
			nextTick()
		}
	}
	if err := shows(s.a(name)); err != nil {
		noticed := time.Now()
		s.eventually(func() error { return shows(s.a(name)) })
		s.Errorf("NFS shows the change %v sooner: %v", time.Since(noticed), err)
	}
}

func TestTailFollowsALog(t *testing.T) {
	heavy(t, oldV42)
	compare(t, func(s *scene) {
		log := []byte("the first line\n")
		s.cached("log", log)
		followers := map[string]*os.File{}
		for _, path := range []string{s.a("log"), s.beneath("log")} {
			followers[path] = s.open(path, os.O_RDONLY)
		}
		follow := func(path string) error {
			_, err := followers[path].Stat()
			s.must(err)
			seen, err := io.ReadAll(io.NewSectionReader(followers[path], 0, block))
			s.must(err)
			if bytes.IndexByte(seen, 0) >= 0 {
				s.Fatalf("%s shows NULs: %.100q", path, seen)
			}
			return differ(path, seen, log)
		}
		s.must(follow(s.a("log")))

		more := bytes.Repeat([]byte("one more line\n"), 400)
		log = slices.Concat(log, more)
		s.must(appendTo(s.outsider("log"), more))
		s.noLaterThanNFS("log", lease, follow)

		nextTick()
		log = bytes.ToUpper(log)
		s.must(writeAt(s.outsider("log"), log, 0))
		s.noLaterThanNFS("log", lease, follow)
	})
}

func TestRenameOverACachedName(t *testing.T) {
	compare(t, func(s *scene) {
		s.cached("file", noise(1, 2*page))
		s.write(s.outsider("next"), noise(2, 2*page))
		s.must(os.Rename(s.outsider("next"), s.outsider("file")))
		s.noLaterThanNFS("file", 0, func(path string) error {
			err := holds(path, noise(2, 2*page))
			if errors.Is(err, unix.ESTALE) {
				s.Fatal(err)
			}
			return err
		})
	})
}

func TestRewriteWithTheOldSizeAndMtime(t *testing.T) {
	compare(t, func(s *scene) {
		s.cached("file", noise(1, block))
		before := s.stat(s.server("file"))
		s.must(writeAt(s.outsider("file"), noise(2, block), 0))
		s.must(unix.UtimesNano(s.outsider("file"), []unix.Timespec{before.Atim, before.Mtim}))
		s.settle("file")
		s.expectEverywhere("file", noise(2, block))
	})
}

func TestInodeNumberReused(t *testing.T) {
	// Nothing else takes inode numbers on the small file system.
	compareIn(t, "small", func(s *scene) {
		s.cached("file", noise(1, block))
		old := s.stat(s.server("file"))
		s.must(os.Remove(s.server("file")))
		// The server lets go of the inode a little later, and ext4 avoids one just freed.
		s.eventually(func() error {
			s.write(s.server("next"), noise(2, block))
			if s.stat(s.server("next")).Ino == old.Ino {
				return nil
			}
			return errors.Join(errors.New("the inode number is not reused"), os.Remove(s.server("next")))
		})
		s.must(os.Rename(s.server("next"), s.server("file")))
		s.must(unix.UtimesNano(s.server("file"), []unix.Timespec{old.Atim, old.Mtim}))
		s.settle("file")
		s.expectEverywhere("file", noise(2, block))
	})
}

func TestTwoNamesOneInode(t *testing.T) {
	compare(t, func(s *scene) {
		data := noise(1, block)
		s.place("one", data, alice, 0o644)
		s.must(os.Link(s.server("one"), s.server("two")))
		s.settle("one")
		s.expect(s.a("one"), data)
		if one, two := s.stat(s.a("one")), s.stat(s.a("two")); one.Ino != two.Ino || two.Nlink != 2 {
			s.Errorf("inodes %d and %d; %s", one.Ino, two.Ino, describe(two))
		}
		if got := s.residentPages(s.a("two")); got != block/page {
			s.Errorf("the second name has %d pages in the cache, want all %d", got, block/page)
		}
		reader, writer := s.open(s.a("two"), os.O_RDONLY), s.open(s.a("one"), os.O_WRONLY)
		_, err := writer.Write(secret)
		s.must(err)
		s.expectOpen(reader, secret)

		s.must(writer.Close())
		s.must(reader.Close())
		s.must(os.Remove(s.a("one")))
		s.expect(s.a("two"), slices.Concat(secret, data[len(secret):]))
	})
}

func TestTwoFileSystemsWithTheSameInodeNumbers(t *testing.T) {
	compareIn(t, "small", func(s *scene) {
		// The lab made these files first on each file system, so their numbers agree.
		twins := []string{"../twin", "../../quota/twin"}
		for i, twin := range twins {
			s.must(writeAt(s.server(twin), noise(byte(i), block), 0))
		}
		// Within one tick of the clock they get the same version too.
		s.eventually(func() error {
			s.must(errors.Join(touch(s.server(twins[0])), unix.UtimesNano(s.server(twins[1]), nil)))
			if one, two := s.stat(s.server(twins[0])), s.stat(s.server(twins[1])); one.Ino != two.Ino || one.Ctim != two.Ctim || one.Mtim != two.Mtim {
				return fmt.Errorf("the twins differ: %+v and %+v", one, two)
			}
			return nil
		})
		s.settle(twins[1])
		for i, twin := range twins {
			s.expectEverywhere(twin, noise(byte(i), block))
		}
		s.expectEverywhere(twins[0], noise(0, block))
		if one, two := s.stat(s.a(twins[0])), s.stat(s.a(twins[1])); one.Dev == two.Dev && one.Ino == two.Ino {
			s.Errorf("both files show as inode %d of device %d", one.Ino, one.Dev)
		}
	})
}

func TestRewriteUnderACrowd(t *testing.T) {
	heavy(t, newV3)
	compare(t, func(s *scene) {
		const size, rewrites = 4 * block, 4
		s.cached("file", noise(0, size))
		var stop atomic.Bool
		defer stop.Store(true)
		var crowd []<-chan error
		for _, node := range slices.Concat(s.cluster, s.cluster) {
			crowd = append(crowd, start(func() (err error) {
				for err == nil && !stop.Load() {
					err = readable(s.on(node, "file"))
					time.Sleep(10 * time.Millisecond) // leaves the writer some processor
				}
				return err
			}))
		}
		for seed := range byte(rewrites) {
			s.must(writeAt([]string{s.a("file"), s.outsider("file")}[seed%2], noise(seed+1, size), 0))
		}
		s.must(touch(s.outsider("file")))
		stop.Store(true)
		s.must(s.finishAll(crowd))
		s.expectEverywhere("file", noise(rewrites, size))
	})
}

// touch gives a file times later than those of its last write. Without it, an
// NFSv3 client that read between two writes of one clock tick stays stale.
func touch(path string) error {
	nextTick()
	return unix.UtimesNano(path, nil)
}

func TestMissingNameAppears(t *testing.T) {
	compare(t, func(s *scene) {
		exists := func(path string) error { return unix.Stat(path, &unix.Stat_t{}) }
		s.refused("stat", exists(s.a("file")), unix.ENOENT)
		nextTick()
		s.write(s.outsider("file"), secret)
		s.noLaterThanNFS("file", 0, exists)
		s.expect(s.a("file"), secret)
	})
}
