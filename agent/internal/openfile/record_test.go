package openfile_test

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// resumed returns what an open has become in the next worker.
func (m *mount) resumed(id openfile.ID) *openfile.File {
	m.Helper()
	f, err := m.files.Get(uint64(id))
	m.Must(err)
	return f
}

func TestOpensSurviveAWorker(t *testing.T) {
	for _, keeperLost := range []bool{false, true} {
		m := withFiles(t, policy.Mode{}, "shared", "written", "deferred", "unanswered")
		first, second := m.open("shared", alice, unix.O_RDONLY).ID, m.open("shared", alice, unix.O_RDONLY).ID
		deferred, unanswered := m.deferOpen("deferred", bob).ID, m.open("unanswered", alice, unix.O_RDONLY).ID
		writer := m.open("written", bob, unix.O_RDWR)
		writer.FailWriters(unix.ENOSPC)
		for range 2 { // the second worker resumes from what the first has left
			m.Restart(keeperLost, func() { m.resume(map[fusedev.Unique]bool{fusedev.Unique(unanswered): true}) })
		}
		m.Want("the number of opens", m.files.Len(), 4)
		release(m.resumed(first))
		m.Want("the text of the other sharer", read(m.resumed(second)), "shared")
		release(m.resumed(second))
		m.Want("their descriptors", len(m.Descriptors("shared")), 0)
		m.Want("the deferred open is", m.resumed(deferred).Deferred(), true)
		m.Want("its text", read(m.resumed(deferred)), "deferred")
		writer = m.resumed(writer.ID)
		m.Want("the writer's error", writer.WriteError(), unix.ENOSPC)
		m.Want("its file is being written, and may have unsent writes", writer.Inode.Writing() && writer.Dirty(), true)
	}
}

func TestWithTheKeeperGoLocksAndFilesThatCannotBeOpenedAgain(t *testing.T) {
	for keeperLost, want := range map[bool]int{false: 3, true: 0} {
		m := withFiles(t, policy.Mode{}, "locked", "replaced", "private")
		m.open("replaced", bob, unix.O_RDONLY)
		m.open("private", bob, unix.O_RDONLY)
		m.hold(m.open("locked", bob, unix.O_RDONLY), func(h openfile.Held) {
			own, err := h.Unshare()
			m.Must(err)
			own.Drop()
		})
		m.Must(os.Remove(m.Origin("replaced")))
		m.Write("replaced", "new")
		m.giveToAlice("private")
		m.Restart(keeperLost, func() { m.resume(nil) })
		m.Want("the number of opens", m.files.Len(), want)
	}
}

// These are the records by the numbers of their kinds and fields, which no release may change.
type (
	releasedOpen     map[int]any
	releasedDeferral map[int]any
)

func (releasedOpen) Kind() ledger.Kind     { return 2 }
func (releasedDeferral) Kind() ledger.Kind { return 5 }

func TestRecordsOfTheFirstReleaseAreResumed(t *testing.T) {
	m := withFiles(t, policy.Mode{}, "f")
	n, who := m.Lookup("f"), map[int]any{1: alice.UID, 2: alice.GID}
	fd, err := origin.FD(unix.AT_FDCWD).Open(m.Origin("f"), unix.O_RDONLY, 0)
	m.Must(err)
	_, err = ledger.Put(m.Ledger, releasedOpen{1: 100, 2: n.ID, 3: 1<<32 | uint64(fd), 4: unix.O_RDONLY, 5: who, 6: 1}, [4]uint64{1})
	m.Must(err)
	_, err = ledger.Put(m.Ledger, releasedDeferral{1: 101, 2: n.ID, 3: who, 4: m.version("f")}, [4]uint64{})
	m.Must(err)
	m.Restart(false, func() { m.resume(nil) })
	for _, id := range []openfile.ID{100, 101} {
		m.Want("the opener", m.resumed(id).Who.Equal(alice), true)
		m.Want("the text", read(m.resumed(id)), "f")
	}
	m.Want("the descriptors, since one may hold an flock", len(m.Descriptors("f")), 2)
}
