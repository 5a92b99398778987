//go:build guest

package suite_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// stampPages makes each page of a chunk unlike any other in the file.
func stampPages(chunk []byte, offset int64) []byte {
	for at := 0; at < len(chunk); at += page {
		binary.NativeEndian.PutUint64(chunk[at:], uint64(offset)+uint64(at))
	}
	return chunk
}

func TestFileLargerThanMemory(t *testing.T) {
	heavy(t, oldV42)
	var machine unix.Sysinfo_t
	if err := unix.Sysinfo(&machine); err != nil {
		t.Fatal(err)
	}
	const chunk = 4 * block
	ram := int64(machine.Totalram) * int64(machine.Unit)
	size := (ram/chunk + 64) * chunk

	play(t, covered, func(s *scene) {
		want, got := noise(1, chunk), make([]byte, chunk)
		stored := s.open(s.server("large"), os.O_WRONLY|os.O_CREATE|unix.O_DIRECT)
		for offset := int64(0); offset < size; offset += chunk {
			_, err := stored.Write(stampPages(want, offset))
			s.must(err)
		}
		s.must(stored.Close())
		s.settle("large")
		read := func(path string, from, to int64) {
			began, file := time.Now(), s.open(path, os.O_RDONLY)
			for section := io.NewSectionReader(file, from, to-from); from < to; from += chunk {
				_, err := io.ReadFull(section, got)
				s.must(err)
				s.must(differ(fmt.Sprint("the chunk at ", from), got, stampPages(want, from)))
			}
			s.Logf("read %s up to %d MiB in %v", path, to>>20, time.Since(began))
		}
		if *plain {
			read(s.a("large"), 0, size)
			return
		}

		before := s.status(s.cluster[0])
		if before.Probes != "attached" {
			s.Fatal("probes:", before.Probes)
		}
		read(s.a("large"), 0, size)
		// The file is still open and nothing has invalidated it: only reclaim takes its pages.
		s.eventually(func() error {
			now := s.status(s.cluster[0])
			if discarded := now.Discards.Blocks - before.Discards.Blocks; discarded*block < size-ram || now.ResidentBytes > ram {
				return fmt.Errorf("%d blocks discarded, %d bytes resident", discarded, now.ResidentBytes)
			}
			return nil
		})
		// Node a has lost the start of the file, and still has the end.
		read(s.b("large"), 0, 8*chunk)
		read(s.b("large"), size-8*chunk, size)
		if after := s.status(s.cluster[0]); after.PID != before.PID {
			s.Errorf("the worker was process %d and is now %d", before.PID, after.PID)
		}
	})
}
