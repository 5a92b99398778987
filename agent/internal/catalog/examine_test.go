package catalog

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// enterOrigin enters a new directory. It returns that, and a way to ask about it.
func enterOrigin(t *testing.T, x Examiner) (origin.FD, func(Subject) (*Answer, *Content)) {
	t.Chdir(t.TempDir())
	fd, err := unix.Open(".", unix.O_PATH|unix.O_CLOEXEC, 0)
	var self unix.Stat_t
	if err := errors.Join(err, unix.Stat(".", &self), os.Chmod(".", 0o755)); err != nil {
		t.Fatal(err)
	}
	dir := origin.FD(fd)
	_, kind := dir.Mount()
	x = x.In(kind)
	t.Cleanup(dir.Close)
	return dir, func(s Subject) (*Answer, *Content) {
		t.Helper()
		q := &Query{Subject: s, As: alice, Content: true, Vet: true}
		q.Dir.Inode = self.Ino
		a, content, err := x.Examine(dir, q)
		if err != nil || !a.fits(q) {
			t.Fatalf("%+v gives %+v (%v), which a peer would not take", s, a, err)
		}
		a.index()
		return a, content
	}
}

func TestExamine(t *testing.T) {
	dir, ask := enterOrigin(t, Examiner{Settle: -time.Hour})
	data := bytes.Repeat([]byte("ab"), 3000)
	if err := errors.Join(
		os.WriteFile("open", data, 0o644), os.Chmod("open", 0o644), os.WriteFile("closed", data, 0o600), os.WriteFile("large", make([]byte, MaxContent+1), 0o644),
		os.Symlink("open", "link"), unix.Mkfifo("fifo", 0o644),
	); err != nil {
		t.Fatal(err)
	}
	self, _ := dir.Stat("", origin.Whole)
	_, kind := dir.Mount()
	showsACLs := kind.ShowsACLs() && dir.Allows(&self, unix.X_OK) // else nothing is public

	listing, _ := ask(Subject{Topic: Listing})
	for name, local := range map[string]bool{".": true, "..": true, "open": false, "closed": false, "link": false, "fifo": true} {
		if rank, found := listing.Find(name); !found || listing.Entries[listing.Ranked(rank)].Attr.Local != local {
			t.Errorf("%s is missing, or Local is not %v", name, local)
		}
	}
	if a, content := ask(Subject{Topic: Open, Name: "open"}); a.Attr.Size != uint64(len(data)) || content == nil || !bytes.Equal(content.Data, data) {
		t.Errorf("a small file gives %+v, or not its bytes", a)
	}
	if _, content := ask(Subject{Topic: Open, Name: "large"}); content != nil {
		t.Error("a large file travels")
	}
	if a, _ := ask(Subject{Topic: Link, Name: "link"}); string(a.Text) != "open" {
		t.Errorf("the link leads to %q", a.Text)
	}
	for _, s := range []Subject{{Topic: Open, Name: "fifo"}, {Topic: Open, Name: "link"}, {Topic: Open, Name: "open", Rights: unix.X_OK}} {
		if a, _ := ask(s); !a.Direct || a.Public {
			t.Errorf("%+v gives %+v", s, a)
		}
	}
	if a, _ := ask(Subject{Topic: Stat, Name: "absent"}); !a.Absent {
		t.Errorf("an absent name gives %+v", a)
	}

	// What the directory's mode must grant for an answer to be public, or 0 if it never is.
	needs := map[Subject]os.FileMode{
		{Topic: Listing}: 0o755, {Topic: Stat, Name: "closed"}: 0o711, {Topic: Stat, Name: "absent"}: 0o711, {Topic: Link, Name: "link"}: 0o711,
		{Topic: Open, Name: "open"}: 0o711, {Topic: Access, Name: "open", Rights: unix.R_OK}: 0o711,
		{Topic: Open, Name: "closed"}: 0, {Topic: Access, Name: "closed", Rights: unix.R_OK}: 0, {Topic: Access, Name: "open", Rights: unix.W_OK}: 0,
	}
	for _, mode := range []os.FileMode{0o755, 0o711, 0o744, 0o750, 0o705} {
		if err := os.Chmod(".", mode); err != nil {
			t.Fatal(err)
		}
		for s, need := range needs {
			if a, _ := ask(s); a.Public != (showsACLs && need != 0 && mode&need == need) {
				t.Errorf("in a directory of mode %o, %+v is public: %v", mode, s, a.Public)
			}
		}
	}
}

func TestUnsettledBytesDoNotTravel(t *testing.T) {
	_, ask := enterOrigin(t, Examiner{Settle: time.Hour})
	if err := os.WriteFile("new", []byte("x"), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, content := ask(Subject{Topic: Open, Name: "new"}); content != nil {
		t.Error("they do")
	}
}

func TestHugeDirectoryIsSharedNameByName(t *testing.T) {
	_, ask := enterOrigin(t, Examiner{})
	if err := os.WriteFile("0", nil, 0o644); err != nil {
		t.Fatal(err)
	}
	for i := range MaxEntries {
		if err := os.Link("0", fmt.Sprint(i+1)); err != nil {
			t.Fatal(err)
		}
	}
	if a, _ := ask(Subject{Topic: Listing}); !a.Direct || a.Entries != nil {
		t.Errorf("it has a listing of %d entries", len(a.Entries))
	}
	if a, _ := ask(Subject{Topic: Stat, Name: "16000"}); a.Direct || a.Attr.Links != MaxEntries+1 {
		t.Errorf("a name gives %+v", a)
	}
}
