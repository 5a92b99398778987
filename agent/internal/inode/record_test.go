package inode_test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func TestTheNextWorkerHasTheSameInodes(t *testing.T) {
	m := withFiles(t, "d/\xff", "snapshot", "gone", "forgotten")
	f, gone := m.Lookup("d/\xff"), m.Lookup("gone")
	twin := m.Lookup("snapshot", numberOf(f))
	m.Lookup("d/\xff")
	gone.MarkStale()
	hold(f)
	f.KeepOpen()
	m.Forget(m.Lookup("forgotten").ID, 1)
	describe := func() string {
		all := map[inode.ID]string{}
		for id, n := range m.All() {
			all[id] = fmt.Sprintln(pathOf(n), n.File(), n.Number, n.Type, n.Handle(), n.Stale(), n.Reopenable(), m.Numbered(n.Number) == n)
		}
		return fmt.Sprint(all)
	}
	before := describe()
	m.Restart(false, func() {})
	m.Want("the table", describe(), before)
	m.Want("the twin", m.Lookup("snapshot", numberOf(f)).ID, twin.ID)
	if n := m.Lookup("forgotten"); n.ID <= twin.ID {
		t.Errorf("a new inode gets %d, which is not above %d", n.ID, twin.ID)
	}
	for _, want := range []bool{true, false} {
		m.Forget(f.ID, 1)
		m.Want("the inode has a lookup left", m.Get(f.ID) != nil, want)
	}
}

func TestADirectorysDescriptorSurvivesWithTheKeeper(t *testing.T) {
	for keeperLost, want := range map[bool]error{false: nil, true: inode.ErrStale} {
		m := withFiles(t, "d/f")
		f := m.Lookup("d/f")
		m.Must(os.Rename(m.Origin("d"), m.Origin("moved")))
		m.Restart(keeperLost, func() {})
		_, err := stat(m, m.Get(f.ID), alice)
		m.Want("the error below a directory that has moved", err, want)
	}
}

func TestPagesAreKeptOnlyIfTheLastWorkerKnewTheirVersion(t *testing.T) {
	m := withFiles(t, "read", "written", "unopened")
	v := pagemesh.Version{Size: 4, Mtime: 5, Ctime: 6}
	m.Lookup("read").Pages().Open(v, cache.Now(), false)
	m.Lookup("written").Pages().Open(v, cache.Now(), true)
	m.Lookup("unopened")
	m.Lookup("read").Move(m.Top().Child("read"), m.Top().Child("renamed")) // which replaces the record
	m.Restart(false, func() {})
	for name, want := range map[string]bool{"read": true, "written": false, "unopened": false} {
		m.Want("keeping the pages of "+name, m.Lookup(name).Pages().Open(v, cache.Now(), false).Keep, want)
	}
}

// released is an inode's record by the numbers of its fields, which no release may change.
type released map[int]any

func (released) Kind() ledger.Kind { return 1 }

func TestRecordsOfTheFirstReleaseAreResumed(t *testing.T) {
	m := withFiles(t, "d/f")
	var d, f unix.Stat_t
	m.Must(unix.Stat(m.Origin("d"), &d))
	m.Must(unix.Stat(m.Origin("d/f"), &f))
	put := func(r released, words ...uint64) {
		_, err := ledger.Put(m.Ledger, r, [4]uint64(append(words, 0, 0, 0)))
		m.Must(err)
	}
	put(released{1: 7, 2: d.Ino, 3: unix.S_IFDIR, 4: 1, 5: []byte("d"), 6: map[int]any{1: alice.UID}}, 1)
	for range 2 { // as after a kill in the middle of a replacement
		put(released{1: 8, 2: f.Ino, 3: unix.S_IFREG, 4: 7, 5: []byte("f")}, 1, 4, 5, 6)
	}
	put(released{1: 9, 2: 1, 3: unix.S_IFREG}, 0)
	put(released{1: 10, 2: 2, 3: unix.S_IFREG, 7: true}, 1)
	put(released{1: 11, 2: 3, 3: unix.S_IFREG, 4: 50, 5: []byte("g"), 8: 99, 9: m.Export.FileSystem("below"), 10: 12345}, 1)
	m.Restart(false, func() {})

	m.Want("the number of inodes", m.Len(), 5)
	m.Want("the directory's finder", m.Get(7).Finder().UID, alice.UID)
	m.Want("the file's finder", m.Get(8).Finder(), origin.Root)
	m.Want("the file's inode", m.Lookup("d/f"), m.Get(8))
	m.Want("its version", m.Get(8).Pages().Version(), pagemesh.Version{Size: 3, Mtime: 5, Ctime: 6})
	m.Want("the deleted file is stale", m.Get(10).Stale(), true)
	m.Want("the file of another file system", m.Numbered(99).File(), pagemesh.File{FileSystem: m.Export.FileSystem("below"), Inode: 3})
	m.Write("new", "")
	m.Want("the next inode, which is above a forgotten parent", m.Lookup("new").ID, inode.ID(51))
	m.Forget(8, 2)
	m.Restart(false, func() {})
	m.Want("the second record has survived", m.Get(8) != nil, false)
	m.Want("the handle has been learnt", m.Get(7).Handle() != 0, true)
}
