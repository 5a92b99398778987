//go:build guest

package suite_test

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// lister reads a directory as libc does, and can tell its position.
type lister struct {
	s        *scene
	dir      *os.File
	position int64 // what telldir would return
}

// next returns up to limit numbered entries of one getdents call, or none at
// the end. Like seekdir, it first returns to the last entry that it gave out.
func (l *lister) next(limit int) (numbers []int) {
	const offsetAt, lengthAt, nameAt = 8, 16, 19 // in struct linux_dirent64
	_, err := l.dir.Seek(l.position, io.SeekStart)
	l.s.must(err)
	buffer := make([]byte, 32<<10)
	n, err := unix.Getdents(fd(l.dir), buffer)
	l.s.must(err)
	for rest := buffer[:n]; len(rest) > 0 && len(numbers) < limit; rest = rest[binary.NativeEndian.Uint16(rest[lengthAt:]):] {
		l.position = int64(binary.NativeEndian.Uint64(rest[offsetAt:]))
		if number, err := strconv.Atoi(unix.ByteSliceToString(rest[nameAt:])); err == nil {
			numbers = append(numbers, number)
		}
	}
	if n > 0 && len(numbers) == 0 {
		return l.next(limit) // a signal can end a getdents after any entry, such as "."
	}
	return numbers
}

func TestListingWhileDeleting(t *testing.T) {
	heavy(t, newV3)
	const entries = 100_000
	play(t, covered, func(s *scene) {
		// Links are the quickest entries to make; one inode takes 65,000 at most.
		const linksPerFile = 1000
		// Beside the scene, so that no time goes into removing them. The disk is thrown away.
		s.dir += "-listing"
		root.Do(func() { s.must(errors.Join(os.Mkdir(s.server(""), 0o777), os.Chmod(s.server(""), 0o777))) })
		disk := s.open(s.server(""), os.O_RDONLY)
		for i := range entries {
			if first := i - i%linksPerFile; i == first {
				s.write(s.server(strconv.Itoa(i)), nil)
			} else {
				s.must(unix.Linkat(fd(disk), strconv.Itoa(first), fd(disk), strconv.Itoa(i), 0))
			}
		}

		l := lister{s: s, dir: s.open(s.a(""), os.O_RDONLY)}
		l.next(500)
		l.position = 0 // rewinddir
		seen, deleted := make([]int, entries), map[int]bool{}
		began, listed := time.Now(), 0
		for batch := l.next(900); len(batch) > 0; batch = l.next(900) {
			for _, number := range batch {
				seen[number]++
			}
			// Every so often one entry just listed goes, and one that may be behind or ahead.
			for _, number := range []int{batch[0], (batch[0] + 1) % entries} {
				if !deleted[number] && len(deleted) <= 200*listed/entries+1 {
					deleted[number] = true
					s.must(unix.Unlink(s.a(strconv.Itoa(number))))
				}
			}
			if before := listed; before*4/entries != (before+len(batch))*4/entries {
				s.Logf("%d entries after %v", before+len(batch), time.Since(began))
			}
			listed += len(batch)
		}
		for number, times := range seen {
			if times > 1 || times == 0 && !deleted[number] {
				s.Fatalf("entry %d was listed %d times", number, times)
			}
		}
	})
}

func TestRewindShowsChanges(t *testing.T) {
	compare(t, func(s *scene) {
		s.write(s.a("1"), nil)
		l := lister{s: s, dir: s.open(s.a(""), os.O_RDONLY)}
		before := l.next(10)
		s.must(os.Rename(s.a("1"), s.a("2")))
		l.position = 0
		if after := l.next(10); !slices.Equal(before, []int{1}) || !slices.Equal(after, []int{2}) {
			s.Errorf("listed %v, then %v", before, after)
		}
	})
}
