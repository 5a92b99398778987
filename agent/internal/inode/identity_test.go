package inode_test

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

var alice, bob = inodetest.Alice, inodetest.Bob

// withFiles returns a close-to-open mount in which each file holds its own name.
func withFiles(t *testing.T, names ...string) *inodetest.Mount {
	m := inodetest.New(t, policy.Mode{})
	for _, name := range names {
		m.Write(name, name)
	}
	return m
}

// numberOf gives a file an inode's number, as a snapshot has it, or a file that was made after the other's deletion.
func numberOf(n *inode.Inode) func(*inode.Found) {
	return func(f *inode.Found) { f.Attr.Ino = n.Ino }
}

func withoutHandle(f *inode.Found) { f.Handle = 0 }

func pathOf(n *inode.Inode) string {
	if name, known := n.Path(); known {
		return name
	}
	return "unknown"
}

func stat(m *inodetest.Mount, n *inode.Inode, who *origin.Cred) (a origin.Attr, err error) {
	err = m.As(who, func(t *origin.Thread) (err error) {
		a, err = n.Stat(t, origin.Cached)
		return err
	})
	return a, err
}

func openOwn(m *inodetest.Mount, n *inode.Inode, who *origin.Cred, flags int) (f *inode.Opened, err error) {
	err = m.As(who, func(t *origin.Thread) (err error) {
		f, err = n.OpenOwn(t, flags)
		return err
	})
	m.Cleanup(f.Close)
	return f, err
}

// held is a file that some program has open without a descriptor.
type held struct{ inode.Opens }

func hold(n *inode.Inode) { n.FirstOpen(held{n.Opens()}) }

func TestAnInodeLastsUntilItsLastLookupIsForgotten(t *testing.T) {
	m := withFiles(t, "f")
	n := m.Lookup("f")
	m.Want("the second lookup", m.Lookup("f"), n)
	m.Want("the third", m.Lookup("f"), n)
	id := n.Pages().ID()
	m.Forget(n.ID, 2)
	m.Want("the inode with one lookup left", m.Get(n.ID), n)
	m.Want("its pages", m.Store.Find(id), n.Pages())
	m.Forget(n.ID, 5)
	if m.Get(n.ID) != nil || m.Numbered(n.Number) != nil || m.Store.Find(id) != nil {
		t.Error("the inode is still listed")
	}
	if again := m.Lookup("f"); again.ID <= n.ID || again.Number != n.Ino {
		t.Errorf("after inode %d the file has %d, and the number %d for %d", n.ID, again.ID, again.Number, n.Ino)
	}
	m.Forget(inode.RootID, 1)
	m.Want("the root", m.Get(inode.RootID), m.Top())
}

func TestTwinsAreTwoInodesWithTwoNumbers(t *testing.T) {
	m := withFiles(t, "live", "snapshot")
	live := m.Lookup("live")
	twin := m.Lookup("snapshot", numberOf(live))
	if twin == live || twin.Number == live.Number || live.Stale() || twin.Pages() == live.Pages() {
		t.Fatalf("the twins are %+v and %+v", live, twin)
	}
	m.Want("the live file again", m.Lookup("live"), live)
	m.Want("why files with handles are not shared", live.FileSystem.Unshared(), nil)
	m.Forget(live.ID, 2)
	m.Want("the twin that is left", m.Lookup("snapshot", numberOf(live)), twin)
}

func TestTwinsWithoutHandlesEndTheSharing(t *testing.T) {
	m := withFiles(t, "live", "snapshot")
	m.Top().FileSystem.Kind = origin.Kind{Type: "fuse.nfs"}
	live := m.Lookup("live")
	if twin := m.Lookup("snapshot", numberOf(live)); twin == live || live.FileSystem.Unshared() == nil {
		t.Errorf("the twins are inodes %d and %d, and unshared for %v", live.ID, twin.ID, live.FileSystem.Unshared())
	}
}

func TestANumberThatPassesToANewFileGetsANewInode(t *testing.T) {
	for _, name := range []string{"old", "other"} {
		m := withFiles(t, "old")
		old := m.Lookup("old")
		id := old.Pages().ID()
		m.Must(os.Remove(m.Origin("old")))
		m.Write(name, "new")
		n := m.Lookup(name, numberOf(old))
		if n == old || !old.Stale() || n.Number != old.Number || m.Store.Find(id) != nil {
			t.Errorf("as %q, the new file is %+v and the old one %+v", name, n, old)
		}
		m.Forget(old.ID, 1)
		m.Want("the number's inode once the old one is forgotten", m.Numbered(n.Number), n)
	}
}

func TestAFileThatWasJustMadeIsNewEvenWithoutHandles(t *testing.T) {
	m := withFiles(t, "f")
	old := m.Lookup("f", withoutHandle)
	m.Want("the same file", m.Lookup("f", withoutHandle), old)
	if n := m.Lookup("f", withoutHandle, func(f *inode.Found) { f.Created = true }); n == old || !old.Stale() {
		t.Error("the new file has the old one's inode")
	}
}

func TestTheOriginBelowItselfIsALoop(t *testing.T) {
	m := withFiles(t)
	m.In(m.Top(), func(thread *origin.Thread, fd origin.FD) error {
		f, err := m.Top().Describe(fd, ".", origin.Cached)
		m.Must(err)
		_, err = m.Top().Enter(thread, fd, &f)
		m.Want("the error", err, unix.ELOOP)
		return nil
	})
}

// An inode of an earlier release has no handle, and pages without one would pass for any twin's.
func TestTheFirstOpenGivesThePagesTheirHandle(t *testing.T) {
	m := withFiles(t, "f")
	n := m.Lookup("f", withoutHandle)
	f, err := openOwn(m, n, alice, unix.O_RDONLY)
	m.Must(err)
	m.Want("the confirmation", n.Confirm(&f.Found), true)
	n.Revalidated(f, false)
	m.Want("the handle of the pages", n.Pages().ID(), pagemesh.Identity{File: n.File(), Handle: f.Handle})
}

func TestHardLinksAreOneInodeThatIsReachedByAnyName(t *testing.T) {
	m := withFiles(t, "public/f", "private/other")
	m.Must(os.Link(m.Origin("public/f"), m.Origin("private/f")))
	m.Must(os.Chmod(m.Origin("private"), 0o700))
	n := m.Lookup("public/f")
	m.Want("the other name's inode", m.Lookup("private/f"), n)
	m.Want("the path", pathOf(n), "/mnt/private/f")
	_, err := openOwn(m, n, alice, unix.O_RDONLY)
	m.Want("the error of a user who may use one name", err, nil)
	m.Must(os.Remove(m.Origin("public/f")))
	_, err = openOwn(m, n, alice, unix.O_RDONLY)
	m.Want("the error once that is gone", err, unix.EACCES)
	m.Must(os.Remove(m.Origin("private/f")))
	_, err = openOwn(m, n, origin.Root, unix.O_RDONLY)
	m.Want("the error once both are", err, inode.ErrStale)
}

func TestOnlyTheLatestNamesAreKept(t *testing.T) {
	m := withFiles(t, "f")
	n := m.Lookup("f")
	for i := range 20 {
		m.Must(os.Link(m.Origin("f"), m.Origin(fmt.Sprint(i))))
		m.Lookup(fmt.Sprint(i))
	}
	m.Lookup("15")
	m.Want("the names", fmt.Sprint(slices.Collect(n.Names())), "[{1 15} {1 19} {1 18} {1 17} {1 16} {1 14} {1 13} {1 12}]")
}

func TestARenameMovesAllBelow(t *testing.T) {
	m := withFiles(t, "a/d/f", "b/other")
	a, b, d, f := m.Lookup("a"), m.Lookup("b"), m.Lookup("a/d"), m.Lookup("a/d/f")
	d.Move(a.Child("d"), b.Child("e"))
	m.Want("the path", pathOf(f), "/mnt/b/e/f")
	if m.Named(a.Child("d")) != nil || m.Named(b.Child("e")) != d {
		t.Error("the directory is not found by its new name alone")
	}
	b.Move(b.Name(), d.Child("b")) // as renames on other clients can make it seem
	m.Want("the path in a circle", pathOf(f), "unknown")
}

func TestAFileIsFoundByNameWhileItIsOpen(t *testing.T) {
	m := withFiles(t, "f")
	n, name := m.Lookup("f"), m.Top().Child("f")
	m.Want("a closed file is found", m.Named(name) != nil, false)
	hold(n)
	m.Want("the open file", m.Named(name), n)
	n.KeepOpen()
	m.Want("a pinned file is reopenable", n.Reopenable(), false)
	n.LastClose()
	m.Want("after its close it is found", m.Named(name) != nil, false)
	m.Want("and reopenable", n.Reopenable(), true)
}

// The removal of the name must find the opens to complete, and the releases to wait for.
func TestAnOpenFileThatGetsItsNameBackIsFoundByIt(t *testing.T) {
	m := withFiles(t, "f")
	n := m.Lookup("f")
	hold(n)
	m.Must(os.Rename(m.Origin("f"), m.Origin("aside")))
	m.Write("f", "for a while")
	other := m.Lookup("f")
	hold(other)
	other.LastClose()
	m.Must(os.Rename(m.Origin("aside"), m.Origin("f")))
	m.Want("the inode", m.Lookup("f"), n)
	m.Want("it is found by its name", m.Named(n.Name()) == n, true)
}

func TestANameThatLeadsElsewhereIsNotFollowed(t *testing.T) {
	m := withFiles(t, "d/f", "g", "new")
	d, g := m.Lookup("d"), m.Lookup("g")
	m.Must(os.Rename(m.Origin("d"), m.Origin("moved")))
	m.Must(os.Symlink("moved", m.Origin("d")))
	m.Must(os.Rename(m.Origin("new"), m.Origin("g")))
	for _, n := range []*inode.Inode{d, g} {
		_, err := stat(m, n, origin.Root)
		m.Want("the error of stat", err, inode.ErrStale)
		err = m.As(origin.Root, func(t *origin.Thread) error { return n.Reach(t, func(origin.FD) error { return nil }) })
		m.Want("the error of reaching it", err, inode.ErrStale)
	}
	_, err := openOwn(m, g, alice, unix.O_RDONLY)
	m.Want("the error of an open", err, inode.ErrStale)
}

func TestAProgramThatMayOnlyBeRunIsOpenedOnlyForThat(t *testing.T) {
	m := withFiles(t, "program")
	n := m.Lookup("program")
	m.Must(os.Chown(m.Origin("program"), int(bob.UID), int(bob.GID)))
	m.Must(os.Chmod(m.Origin("program"), 0o711))
	_, err := openOwn(m, n, alice, unix.O_RDONLY)
	m.Want("the error of a reader", err, unix.EACCES)
	f, err := openOwn(m, n, alice, inode.OpenForExec)
	m.Must(err)
	m.Want("the user who reads it", f.Who.UID, bob.UID)
	m.Must(os.Chmod(m.Origin("program"), 0o700))
	_, err = openOwn(m, n, alice, inode.OpenForExec)
	m.Want("the error without the right to run it", err, unix.EACCES)
}

// hooked runs a function when a lookup asks who has the file open.
type hooked struct {
	inode.Opens
	hook func()
}

func (h hooked) Opener() *origin.Cred {
	h.hook()
	return nil
}

func TestALookupThatTheLastForgetOvertakesMakesANewInode(t *testing.T) {
	m := withFiles(t, "f")
	var found inode.Found
	old := m.Lookup("f", withoutHandle, func(f *inode.Found) { found = *f })
	old.FirstOpen(hooked{old.Opens(), func() { m.Forget(old.ID, 1) }})
	if n := m.Top().EnterUnseen(&found, alice); n == nil || n == old || m.Get(n.ID) != n {
		t.Errorf("the lookup gives %+v", n)
	}
}

func TestConcurrentLookupsAndForgetsKeepOneInodeForAFile(t *testing.T) {
	m := withFiles(t, "f")
	var (
		found   inode.Found
		lookers sync.WaitGroup
	)
	m.Forget(m.Lookup("f", func(f *inode.Found) { found = *f }).ID, 1)
	for range 4 {
		lookers.Go(func() {
			for range 2000 {
				first, second := m.Top().EnterUnseen(&found, alice), m.Top().EnterUnseen(&found, bob)
				if first == nil || first != second || m.Get(first.ID) != first || first.Number != first.Ino || m.Store.Find(first.Pages().ID()) != first.Pages() {
					t.Errorf("while one lookup holds %+v, another gives %+v", first, second)
					return
				}
				m.Forget(first.ID, 2)
			}
		})
	}
	lookers.Wait()
	m.Want("the number of inodes", m.Len(), 1)
	m.Restart(false, func() {})
	m.Want("the number in the ledger", m.Len(), 1)
}
