package fusedev

import (
	"log/slog"
	"os"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

// FuzzJournal has a worker take over any head, and any state and request in the first slot.
func FuzzJournal(f *testing.F) {
	read := slices.Concat([]byte{80, 0, 0, 0, opRead}, make([]byte, 51), []byte{0xff, 0xff, 0xff, 0xff})
	for state := range byte(stateCommitted + 2) {
		f.Add([]byte{8: 64}, []byte{state}, read, int64(page+slotSize))
	}
	f.Add([]byte{8: 1, 9: 1}, []byte{}, []byte{}, int64(page))
	f.Add([]byte{}, []byte{byte(stateStarted)}, []byte{0xff, 0xff, 0xff, 0xff, opWrite}, int64(page+2*slotSize))
	for _, size := range []int64{0, 1, slotSize, page + (MaxRequests+1)*slotSize} {
		f.Add([]byte{}, []byte{}, []byte{}, size)
	}
	f.Fuzz(func(t *testing.T, head, state, request []byte, size int64) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		if size < 0 || size > page+4*slotSize && size <= page+MaxRequests*slotSize || size > 1<<40 {
			return // each slot would take a page
		}
		fd, err := unix.MemfdCreate("journal", unix.MFD_CLOEXEC)
		must(err)
		file := os.NewFile(uintptr(fd), "journal")
		defer file.Close()
		for i, part := range [][]byte{head, state, request} {
			_, err := file.WriteAt(part, int64([]int{0, page, page + requestAt}[i]))
			must(err)
		}
		must(file.Truncate(size))
		// The kernel's end takes every reply, so it seems to wait for every request.
		ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
		must(err)
		defer unix.Close(ends[1])
		device := os.NewFile(uintptr(ends[0]), "device")
		defer device.Close()

		defer allocs.Limit(t, 0, 0)()
		c, err := Open(device, file, slog.New(slog.DiscardHandler))
		if err != nil {
			return
		}
		defer c.Close()
		c.Resumed()
		if left := c.Unanswered(); len(left) > len(c.journal.slots) {
			t.Errorf("%d requests in %d slots", len(left), len(c.journal.slots))
		}
		for i := range c.journal.slots {
			if s := &c.journal.slots[i]; len(s.request()) > slotSize || payloadSize(s) > MaxTransfer {
				t.Errorf("a request of %d bytes asks for %d", len(s.request()), payloadSize(s))
			}
		}
		s, err := c.journal.take()
		must(err)
		if *s.header() != (fuse.InHeader{}) {
			t.Error("a free slot has a request")
		}
		s.space()[len(s.space())-1] = 1
	})
}
