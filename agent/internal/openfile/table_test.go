package openfile_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

var alice, bob = inodetest.Alice, inodetest.Bob

// mount is a table of open files.
type mount struct {
	*inodetest.Mount
	files  *openfile.Table
	lastID atomic.Uint64
}

// withFiles returns a mount in which each file holds its own name.
func withFiles(t *testing.T, mode policy.Mode, names ...string) *mount {
	m := &mount{Mount: inodetest.New(t, mode)}
	for _, name := range names {
		m.Write(name, name)
	}
	m.resume(nil)
	t.Cleanup(func() { m.files.Close() })
	return m
}

func (m *mount) resume(unanswered map[fusedev.Unique]bool) {
	var err error
	m.files, err = openfile.New(openfile.Config{
		Inodes: m.Table, Budget: origin.NewBudget(), Reads: new(meter.Timer), Tables: func() []*openfile.Table { return []*openfile.Table{m.files} },
	}, unanswered)
	m.Must(err)
	m.files.Reopen(m.Context())
}

func (m *mount) newFile(n *inode.Inode, who *origin.Cred, flags int) *openfile.File {
	return m.files.NewFile(openfile.ID(m.lastID.Add(1)), n, who, flags)
}

func (m *mount) tryOpen(n *inode.Inode, who *origin.Cred, flags int) (*openfile.File, error) {
	f := m.newFile(n, who, flags)
	return f, m.As(who, func(t *origin.Thread) error {
		found, err := n.OpenOwn(t, flags)
		if err == nil {
			err = f.Add(found.FD)
		}
		if err == nil {
			f.View = f.Pages.Open(found.Attr.Version(), found.Since, f.Writes())
		}
		return err
	})
}

func (m *mount) open(name string, who *origin.Cred, flags int) *openfile.File {
	m.Helper()
	f, err := m.tryOpen(m.Lookup(name), who, flags)
	m.Must(err)
	return f
}

// hold holds an open's descriptor while do runs.
func (m *mount) hold(f *openfile.File, do func(openfile.Held)) {
	m.Helper()
	h, err := f.Hold(m.Context())
	m.Must(err)
	defer h.Drop()
	do(h)
}

func release(f *openfile.File) { f.Release(true, func(*openfile.File) {}) }

// read returns the file's text, or the error.
func read(f *openfile.File) any {
	text := make([]byte, 64)
	n, err := openfile.Direct{File: f}.ReadAt(context.Background(), text, 0, len(text))
	if err != nil {
		return err
	}
	return string(text[:n])
}

// limitDescriptors leaves 32 for open files, of which one user may have 16.
func limitDescriptors(m *mount) {
	var limit unix.Rlimit
	m.Must(unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	m.Must(unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 128, Max: limit.Max}))
	m.Cleanup(func() { m.Must(unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)) })
}

func TestOnlyOneUsersEqualOpensForReadingShareADescriptor(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "f")
	first := m.open("f", alice, unix.O_RDONLY)
	for what, c := range map[string]struct {
		who         *origin.Cred
		flags, want int
	}{
		"an equal open": {alice, unix.O_RDONLY, 1},
		"another user":  {bob, unix.O_RDONLY, 2},
		"other groups":  {&origin.Cred{UID: alice.UID, GID: alice.GID, Groups: []uint32{7}}, unix.O_RDONLY, 2},
		"other flags":   {alice, unix.O_APPEND, 2},
		"O_TRUNC":       {alice, unix.O_TRUNC, 2},
		"a writer":      {alice, unix.O_RDWR, 2},
	} {
		other := m.open("f", c.who, c.flags)
		m.Want("the descriptors with "+what, len(m.Descriptors("f")), c.want)
		release(other)
	}
	second := m.open("f", alice, unix.O_RDONLY)
	release(first)
	release(first) // as when a reply is lost
	m.Want("the text of the open that is left", read(second), "f")
	release(second)
	m.Want("the descriptors at the end", len(m.Descriptors("f")), 0)
	m.Want("a read after the release", read(second), unix.EIO)
	m.Want("the file is found by name", m.Named(second.Inode.Name()) != nil, false)
}

func TestAnOpenThatMayHoldALockSharesNoMore(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "f")
	locker, other := m.open("f", alice, unix.O_RDONLY), m.open("f", alice, unix.O_RDONLY)
	m.hold(locker, func(h openfile.Held) {
		own, err := h.Unshare()
		m.Must(err)
		own.Drop()
	})
	m.Want("the descriptors", len(m.Descriptors("f")), 2)
	release(other)
	m.open("f", alice, unix.O_RDONLY)
	m.files.Relieve()
	m.Want("the locker's descriptor is reclaimed", locker.Deferred(), false)
	m.Want("the descriptors once the other's is", len(m.Descriptors("f")), 1)
}

func TestACallKeepsItsDescriptorPastTheRelease(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "f")
	f := m.open("f", alice, unix.O_RDONLY)
	m.hold(f, func(openfile.Held) {
		f.Release(true, func(*openfile.File) {
			if m.Named(f.Inode.Name()) != f.Inode {
				t.Error("a removal of the name would not wait for the release")
			}
		})
		m.Want("the descriptors during the call", len(m.Descriptors("f")), 1)
	})
	m.Want("the descriptors after it", len(m.Descriptors("f")), 0)
}

func TestReadersGiveUpTheirDescriptorsWhenThoseRunShort(t *testing.T) {
	m := withFiles(t, policy.Mode{})
	limitDescriptors(m)
	var all []*openfile.File
	for i := range 50 {
		m.Write(fmt.Sprint(i), fmt.Sprint(i))
		all = append(all, m.open(fmt.Sprint(i), alice, unix.O_RDONLY))
	}
	for i, f := range all {
		m.Want("the text", read(f), fmt.Sprint(i))
	}
	if open := len(m.Descriptors(".")) - 1; open > 16 {
		t.Errorf("the user has %d descriptors", open)
	}
}

func TestOneUsersWritersLeaveDescriptorsForOthers(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "f", "g")
	limitDescriptors(m)
	reader := m.open("g", alice, unix.O_RDONLY)
	for range 16 {
		m.open("f", alice, unix.O_WRONLY)
	}
	_, err := m.tryOpen(m.Lookup("f"), alice, unix.O_WRONLY)
	m.Want("the error of one more", err, openfile.ErrUserLimit)
	m.Want("the descriptors", len(m.Descriptors("f")), 16)
	m.open("f", bob, unix.O_WRONLY)
	m.Want("the reader's descriptor is reclaimed", reader.Deferred(), true)
	m.Want("its text, for it has been told that the file is open", read(reader), "g")
}

func TestADescriptorThatCouldNotBeOpenedAgainIsNotReclaimed(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "idle", "pinned", "nameless", "written", "busy")
	opens := map[string]*openfile.File{}
	for _, name := range []string{"idle", "pinned", "nameless", "written", "busy"} {
		opens[name] = m.open(name, alice, unix.O_RDONLY)
	}
	openfile.Pin(nil, opens["pinned"].Inode)
	opens["nameless"].Inode.MarkStale()
	m.open("written", bob, unix.O_WRONLY)
	m.hold(opens["busy"], func(openfile.Held) { m.files.Relieve() })
	for name, f := range opens {
		m.Want("the reclaiming of "+name, f.Deferred(), name == "idle")
	}
}

func TestConcurrentOpensReadsReleasesAndReclaiming(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "f")
	n := m.Lookup("f")
	var users sync.WaitGroup
	for range 4 {
		users.Go(func() {
			for range 200 {
				f, err := m.tryOpen(n, alice, unix.O_RDONLY)
				if err != nil {
					t.Error(err)
					return
				}
				m.files.Relieve()
				if text := read(f); text != "f" || m.Named(n.Name()) != n || !n.Opens().OpenBy(alice.UID) {
					t.Errorf("an open file reads %v, and its name leads to %v", text, m.Named(n.Name()))
				}
				release(f)
			}
		})
	}
	users.Wait()
	m.Want("the descriptors at the end", len(m.Descriptors("f")), 0)
	m.Want("the file is found by name", m.Named(n.Name()) != nil, false)
	m.Restart(false, func() { m.resume(nil) })
	m.Want("the opens in the ledger", m.files.Len(), 0)
}
