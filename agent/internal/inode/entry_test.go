package inode_test

import (
	"fmt"
	"os"
	"path"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

func parentOf(m *inodetest.Mount, n *inode.Inode) *inode.Inode { return m.Get(n.Name().Parent) }

// cacheEntry looks a path up, and returns how much of a timeout its last entry gets.
func cacheEntry(m *inodetest.Mount, name string, timeout time.Duration) (got time.Duration) {
	var a origin.Attr
	n := m.Lookup(name, func(f *inode.Found) { a = f.Attr })
	m.In(parentOf(m, n), func(_ *origin.Thread, fd origin.FD) error {
		got = parentOf(m, n).CacheEntry(fd, n, &a, timeout)
		return nil
	})
	return got
}

// chmod changes a directory's mode as a call on this node does.
func chmod(m *inodetest.Mount, name string, mode os.FileMode) {
	dir := m.Lookup(name)
	m.In(dir, func(_ *origin.Thread, fd origin.FD) error {
		defer dir.RightsChanged(fd)
		return os.Chmod(m.Origin(name), mode)
	})
}

func expired(m *inodetest.Mount) string {
	var names []string
	for len(m.Expired) > 0 {
		names = append(names, path.Base(pathOf(m.Get(<-m.Expired))))
	}
	slices.Sort(names)
	return fmt.Sprint(names)
}

func unchecked(n *inode.Inode, who *origin.Cred) string {
	var steps []string
	for _, s := range n.Unchecked(who) {
		steps = append(steps, pathOf(s.Dir)+" to "+s.Base)
	}
	return fmt.Sprint(steps)
}

func keepsAttributes(m *inodetest.Mount, n *inode.Inode) bool {
	a, err := stat(m, n, origin.Root)
	m.Must(err)
	keep, _ := n.Report(&a, cache.Now())
	return keep
}

func TestOnlyEntriesThatAnyoneMayPassAreCached(t *testing.T) {
	m := withFiles(t, "public/f", "public/linked", "private/f", "group/f")
	m.Must(os.Chmod(m.Origin("private"), 0o700))
	m.Must(os.Chmod(m.Origin("group"), 0o705))
	m.Must(os.Link(m.Origin("public/linked"), m.Origin("link")))
	m.Must(unix.Mkfifo(m.Origin("public/fifo"), 0o666))
	for name, want := range map[string]time.Duration{
		"public/f": time.Hour, "private": time.Hour, "private/f": 0, "group/f": 0, "public/linked": 0, "public/fifo": 0,
	} {
		m.Want("the timeout of "+name, cacheEntry(m, name, time.Hour), want)
	}
}

func TestClosingADirectoryBindsWhileItsEntriesAreCached(t *testing.T) {
	m := withFiles(t, "d/sub/f", "outside", "moved")
	for _, name := range []string{"d", "d/sub", "d/sub/f", "outside", "moved"} {
		cacheEntry(m, name, time.Hour)
	}
	m.Lookup("moved").Move(m.Top().Child("moved"), m.Lookup("d/sub").Child("moved"))
	f := m.Lookup("d/sub/f")
	chmod(m, "d", 0o711)
	m.Want("what a change that keeps nobody out expires", expired(m), "[]")
	m.Want("the steps to check", unchecked(f, alice), "[]")

	chmod(m, "d", 0o700)
	m.Want("revoking", m.Revoking(), true)
	m.Want("what has expired", expired(m), "[f moved sub]")
	m.Want("the steps to check", unchecked(f, alice), "[/mnt/d to sub]")
	m.Want("a new entry's timeout", cacheEntry(m, "d/sub", time.Hour), time.Duration(0))
	m.Want("attributes below it are kept", keepsAttributes(m, f), false)
	m.Want("others are", keepsAttributes(m, m.Lookup("outside")), true)
}

func TestAPassIsForOneUserAndTheRightsThatWereChecked(t *testing.T) {
	m := withFiles(t, "d/f")
	cacheEntry(m, "d/f", time.Hour)
	chmod(m, "d", 0o750)
	f := m.Lookup("d/f")
	step := f.Unchecked(alice)[0]
	m.Await("a pass that has not expired yet", func() bool {
		step.Passed(alice)
		return len(f.Unchecked(alice)) == 0
	})
	m.Want("another user's steps", unchecked(f, bob), "[/mnt/d to f]")
	chmod(m, "d", 0o700)
	step.Passed(alice)
	m.Want("the steps after the next change", unchecked(f, alice), "[/mnt/d to f]")
}

func TestRevokingEndsWithTheLastEntry(t *testing.T) {
	m := withFiles(t, "d/f")
	cacheEntry(m, "d/f", time.Millisecond)
	chmod(m, "d", 0o700)
	m.Await("the end", func() bool { return !m.Revoking() })
	m.Want("the steps to check", unchecked(m.Lookup("d/f"), alice), "[]")
	m.Want("attributes are kept", keepsAttributes(m, m.Lookup("d/f")), true)
}

func TestAnotherNodesWordGivesTimeoutsUnlessItIsOlderThanAChangeHere(t *testing.T) {
	m := withFiles(t, "d/f")
	d, f, a := m.Lookup("d"), m.Lookup("d/f"), &origin.Attr{}
	word := inode.Searchable{Seems: true, Since: cache.Now()}
	m.Want("the timeout", d.CacheUnseenEntry(word, f, a, time.Hour), time.Hour)
	m.Want("the steps to check without proof", unchecked(f, alice), "[/mnt/d to f]")
	m.Want("the timeout in a closed directory", d.CacheUnseenEntry(inode.Searchable{Since: cache.Now()}, f, a, time.Hour), time.Duration(0))
	chmod(m, "d", 0o700)
	m.Want("the timeout after the change", d.CacheUnseenEntry(word, f, a, time.Hour), time.Duration(0))
}

func TestACachedEntryLosesItsTimeoutBeforeItMovesIntoAClosedDirectory(t *testing.T) {
	m := withFiles(t, "f", "public/other", "private/other")
	m.Must(os.Chmod(m.Origin("private"), 0o700))
	cacheEntry(m, "f", time.Hour)
	f := m.Lookup("f")
	waits := func(name string) (yes bool) {
		into := m.Lookup(name)
		m.In(into, func(_ *origin.Thread, fd origin.FD) error {
			yes = f.AwaitsExpiry(into, fd)
			return nil
		})
		return yes
	}
	m.Want("a move into a public directory waits", waits("public"), false)
	m.Want("a move into a private one waits", waits("private"), true)
	m.Want("the timeout of the retry's lookup", cacheEntry(m, "f", time.Hour), time.Duration(0))
	m.Want("the retry waits", waits("private"), false)
}

// read is a file that a program is reading.
type read struct{ inode.Opens }

func (read) HasReaders() bool { return true }

func TestTheKernelsSizeIsInDoubtAfterAChange(t *testing.T) {
	m := withFiles(t, "f")
	n := m.Lookup("f")
	f, err := openOwn(m, n, alice, unix.O_RDONLY)
	m.Must(err)
	a := &f.Attr
	grown := func() bool {
		_, grown := n.Report(a, cache.Now())
		return grown
	}
	m.Want("a kernel that was told nothing is misinformed", n.Misinformed(a, 0), true)
	m.Want("a file that nobody reads has grown", grown(), false)
	m.Want("then it is misinformed", n.Misinformed(a, 0), false)

	n.FirstOpen(read{n.Opens()})
	a.Size += 10
	m.Want("it has grown under a reader", grown(), true)
	m.Want("it has until its pages are backed", grown(), true)
	n.Backed(int64(a.Size))
	m.Want("it has afterwards", grown(), false)
	m.Want("the kernel may have dropped the size", n.Misinformed(a, 0), true)
	m.Want("that matters to O_TRUNC", n.Misinformed(a, unix.O_TRUNC), false)
	n.Revalidated(f, true)
	m.Want("it may after a new lookup", n.Misinformed(a, 0), false)

	n.BeginResize()
	a.Size += 10
	m.Want("a local call has grown it under a reader", grown(), false)
	n.EndResize()
	m.Want("a short read shrinks it", n.EndsAt(3), true)
	for _, want := range []bool{true, false} {
		_, forced := n.Freshness(inode.Mode{}, origin.Cached)
		m.Want("the server must be asked", forced, want)
	}
}
