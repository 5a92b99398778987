package openfile_test

import (
	"os"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

var immutable, leased = policy.Mode{Kind: policy.Immutable}, policy.Mode{Kind: policy.Lease, Term: time.Minute}

func (m *mount) version(name string) (v pagemesh.Version) {
	m.Lookup(name, func(f *inode.Found) { v = f.Attr.Version() })
	return v
}

// deferOpen opens a file on the catalog's word.
func (m *mount) deferOpen(name string, who *origin.Cred) *openfile.File {
	m.Helper()
	f, v := m.newFile(m.Lookup(name), who, unix.O_RDONLY), m.version(name)
	f.View = f.Pages.Open(v, cache.Now(), false)
	m.Want("the deferral", f.Defer(v, nil), true)
	return f
}

func (m *mount) asRoot(do func(*origin.Thread)) {
	m.Must(m.As(origin.Root, func(t *origin.Thread) error {
		do(t)
		return nil
	}))
}

// giveToAlice changes a file's version, and leaves nobody else the right to read it.
func (m *mount) giveToAlice(name string) {
	m.Write(name, "secret")
	m.Must(os.Chown(m.Origin(name), int(alice.UID), int(alice.GID)))
	m.Must(os.Chmod(m.Origin(name), 0o600))
}

func TestADeferredOpenIsCompletedAsItsUserByItsFirstRead(t *testing.T) {
	m := withFiles(t, immutable, "f", "private")
	m.giveToAlice("private")
	f := m.deferOpen("f", bob)
	_, err := f.TryHold()
	m.Want("the error of a hold", err, openfile.ErrDeferred)
	m.Want("the text", read(f), "f")
	m.Want("it is still deferred", f.Deferred(), false)
	m.Want("the text of a file that the origin refuses", read(m.deferOpen("private", bob)), unix.EACCES)
}

func TestADeferredOpenFollowsARenameButNotItsName(t *testing.T) {
	m := withFiles(t, immutable, "log", "deleted")
	rotated, deleted := m.deferOpen("log", alice), m.deferOpen("deleted", alice)
	m.Must(os.Rename(m.Origin("log"), m.Origin("log.1")))
	m.Must(os.Remove(m.Origin("deleted")))
	m.Write("log", "new")
	m.Write("deleted", "new")
	m.Want("the text of the renamed file", read(rotated), "log")
	m.Want("that of the deleted one", read(deleted), unix.ESTALE)
}

func TestADeferredOpenFollowsAFileThatWasChangedAndRenamed(t *testing.T) {
	for _, restart := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) { // which stops the clock of the lease
			m := withFiles(t, leased, "log")
			f := m.deferOpen("log", alice)
			m.Write("log", "longer")
			m.Must(os.Rename(m.Origin("log"), m.Origin("log.1")))
			if restart {
				m.Restart(false, func() { m.resume(nil) })
				f = m.resumed(f.ID)
			}
			m.Want("the first read", read(f), openfile.ErrOutdated)
			m.Want("the second", read(f), "longer")
		})
	}
}

func TestPinnedOpensOutlastTheirNamesAndRights(t *testing.T) {
	m := withFiles(t, immutable, "f", "d/g", "other")
	f, g, other := m.deferOpen("f", alice), m.deferOpen("d/g", alice), m.deferOpen("other", alice)
	d := m.Lookup("d")
	m.asRoot(func(t *origin.Thread) {
		openfile.Pin(t, f.Inode)
		m.files.PinDependents(t, d)
	})
	m.Want("an unrelated open is deferred", other.Deferred(), true)
	m.Must(os.Remove(m.Origin("f")))
	m.Must(os.Chmod(m.Origin("d"), 0o700))
	m.files.Relieve()
	m.Want("the text of the deleted file", read(f), "f")
	m.Want("that in the closed directory", read(g), "d/g")
}

func TestUnderALeaseAnOpenIsDeferredOnlyForAMoment(t *testing.T) {
	for mode, want := range map[policy.Mode]int{leased: 1, immutable: 0} {
		synctest.Test(t, func(t *testing.T) {
			m := withFiles(t, mode, "f", "closed")
			m.deferOpen("f", alice)
			release(m.deferOpen("closed", alice))
			time.Sleep(time.Second)
			m.Want("the descriptors under "+mode.String(), len(m.Descriptors("f")), want)
			m.Want("those of a file that was closed in time", len(m.Descriptors("closed")), 0)
		})
	}
}

func TestDeferredOpensGoOverToANewVersionTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // which stops the clock of the lease
		m := withFiles(t, leased, "f")
		first, second := m.deferOpen("f", alice), m.deferOpen("f", bob)
		m.Write("f", "longer")
		m.Want("the deferral of an open of the new version", m.newFile(first.Inode, alice, 0).Defer(m.version("f"), nil), false)
		m.Want("the first read", read(first), openfile.ErrOutdated)
		m.Want("the other open is deferred", second.Deferred(), false)
		m.Want("the version of the pages", first.Pages.Version(), m.version("f"))
		m.Want("the next read", read(first), "longer")
	})
}

// They share the pages, so the others would see what their users may not.
func TestANewVersionIsRefusedUnlessEachDeferredOpenMayReadIt(t *testing.T) {
	for _, byRead := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			m := withFiles(t, leased, "f")
			owner, _ := m.deferOpen("f", alice), m.deferOpen("f", bob)
			m.giveToAlice("f")
			if byRead {
				m.Want("the owner's read", read(owner), unix.ESTALE)
			} else {
				admitted, v := true, m.version("f")
				m.asRoot(func(t *origin.Thread) { admitted = openfile.Admit(t, owner.Inode, v) })
				m.Want("the admission", admitted, false)
			}
			m.Want("the inode is stale", owner.Inode.Stale(), true)
		})
	}
}

func TestAVerifiedReadGivesOneVersionOrNothing(t *testing.T) {
	m := withFiles(t, immutable, "f")
	source := openfile.Verified{File: m.deferOpen("f", alice), Version: m.version("f")}
	for _, want := range []error{nil, unix.ESTALE} {
		_, err := source.ReadAt(t.Context(), make([]byte, 1), 0, 1)
		m.Want("the error", err, want)
		m.Write("f", "longer")
	}
}
