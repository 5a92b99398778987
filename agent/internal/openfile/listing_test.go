package openfile_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

func TestAListingGivesEachSurvivorOnceFromAnyOffset(t *testing.T) {
	m := withFiles(t, policy.Mode{})
	const count = 300 // with these names, three batches
	name := func(i int) string { return fmt.Sprintf("%0250d", i) }
	for i := range count {
		m.Write(name(i), "")
	}
	fd, err := origin.FD(unix.AT_FDCWD).Open(m.Origin("."), origin.ListingFlags, 0)
	m.Must(err)
	defer fd.Close()
	var listing openfile.Listing
	// from lists to the end, in replies that have room for seven.
	from := func(offset uint64) (all []fuse.DirEntry) {
		for added := 1; added > 0; {
			added = 0
			m.Must(listing.Read(fd, offset, func(e fuse.DirEntry) bool {
				if added == 7 {
					return false
				}
				all, offset, added = append(all, e), e.Off, added+1
				return true
			}))
		}
		return all
	}
	all := from(0)
	m.Want("the number of entries", len(all), count+2)
	for _, i := range []int{250, 5, 130, count} {
		m.Want("the rest after a seek is the same", slices.Equal(from(all[i].Off), all[i+1:]), true)
	}
	m.Must(listing.Read(fd, 0, func(fuse.DirEntry) bool { return false }))
	m.Must(errors.Join(os.Remove(m.Origin(all[3].Name)), os.Remove(m.Origin(all[200].Name))))
	m.Want("the number after a rewind", len(from(0)), count)
}

func TestASharedListingGoesOnInTheAnswerThatItBeganIn(t *testing.T) {
	answer := func(names ...string) *catalog.Known {
		k := &catalog.Known{Answer: &catalog.Answer{}}
		for i, name := range names {
			k.Entries = append(k.Entries, catalog.Entry{Name: name, Next: uint64(10 * (i + 1))})
		}
		return k
	}
	var listing openfile.Listing
	for _, c := range []struct {
		current *catalog.Known
		offset  uint64
		want    string
	}{
		{answer("a", "b", "c"), 0, "ab"}, {answer("x"), 20, "c"}, {nil, 10, "bc"}, {nil, 30, ""}, {nil, 15, "origin"}, {answer("x"), 0, "x"}, {nil, 0, "origin"},
	} {
		got := ""
		if !listing.ReadShared(c.current, c.offset, func(_ *catalog.Known, e *catalog.Entry) bool {
			room := len(got) < 2
			if room {
				got += e.Name
			}
			return room
		}) {
			got = "origin"
		}
		if got != c.want {
			t.Errorf("offset %d gives %q, want %q", c.offset, got, c.want)
		}
	}
}
