package once

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

var alice = inodetest.Alice

// request is one of Alice's in the top directory. Each time that it is served, another worker does it.
type request struct {
	*inodetest.Mount
	note                fusedev.Note
	committed, repeated bool
}

func newRequest(t *testing.T) *request {
	r := &request{Mount: inodetest.New(t, policy.Mode{})}
	r.Must(os.Chmod(r.Origin("."), 0o777))
	return r
}

func (r *request) Commit(note fusedev.Note) {
	if !r.committed {
		r.note, r.committed = note, true
	}
}

func (r *request) Repeated() (fusedev.Note, bool) { return r.note, r.repeated }
func (*request) InDoubt() error                   { return unix.EIO }

const done, doneBefore = "done", "done before"

// serve returns one of those, or the error.
func (r *request) serve(do func(origin.FD) (before bool, _ error)) any {
	r.repeated = r.committed
	var before bool
	if err := r.As(alice, func(t *origin.Thread) error {
		return r.Top().InDirectory(t, func(dir origin.FD) (err error) {
			before, err = do(dir)
			return err
		})
	}); err != nil {
		return err
	}
	return map[bool]string{false: done, true: doneBefore}[before]
}

// act makes a call, which must have left its note by now.
func (r *request) act(call func() error) func() error {
	return func() error {
		if !r.committed {
			r.Error("the call acts before it has left a note")
		}
		return call()
	}
}

func (r *request) mknod(c *Contested) any {
	return r.serve(func(dir origin.FD) (bool, error) {
		return c.Make(r, dir, r.Top().Child("f"), NewOf(alice.UID, unix.S_IFREG), r.act(func() error { return unix.Mknodat(int(dir), "f", 0o400, 0) }))
	})
}

func (r *request) unlink() any {
	return r.serve(func(dir origin.FD) (bool, error) {
		return Remove(r, r.Top(), dir, "f", r.act(func() error { return unix.Unlinkat(int(dir), "f", 0) }))
	})
}

func TestARepeatedMakeTakesOnlyItsOwnFileForDone(t *testing.T) {
	for what, c := range map[string]struct {
		meanwhile func(*request)
		want      any
	}{
		"nothing":             {func(*request) {}, doneBefore},
		"a kill before it":    {func(r *request) { r.Must(os.Remove(r.Origin("f"))) }, done},
		"a write":             {func(r *request) { r.Write("f", "text") }, unix.EIO},
		"another user's file": {func(r *request) { r.Must(os.Chown(r.Origin("f"), 7, 7)) }, unix.EIO},
		"an older file":       {func(r *request) { r.note[noteTime] += uint64(time.Hour) }, unix.EEXIST},
	} {
		r := newRequest(t)
		r.Want("the first outcome", r.mknod(new(Contested)), done)
		c.meanwhile(r)
		r.Want("the outcome after "+what, r.mknod(new(Contested)), c.want)
	}
}

// The same user may be using it as a lock on another client.
func TestARepeatedMakeOfAContestedNameIsInDoubt(t *testing.T) {
	for what, c := range map[string]struct {
		see  func(*request, *Contested)
		want any
	}{
		"a failure to make it": {func(r *request, c *Contested) { r.Want("the outcome", r.mknod(c), unix.EEXIST) }, unix.EIO},
		"a lookup":             {func(r *request, c *Contested) { r.Lookup("f", func(f *inode.Found) { c.Found(r.Top(), f) }) }, unix.EIO},
		"a lookup of this node's own": {func(r *request, c *Contested) {
			n := r.Lookup("f")
			n.MarkMadeHere()
			r.Lookup("f", func(f *inode.Found) { c.Found(n, f) })
		}, doneBefore},
	} {
		r, contested := newRequest(t), new(Contested)
		r.Write("f", "")
		c.see(r, contested)
		r.Must(os.Remove(r.Origin("f")))
		r.committed = false // a new request
		r.Want("the first outcome", r.mknod(contested), done)
		r.Want("the outcome after "+what, r.mknod(new(Contested)), c.want)
	}
}

func TestAFileThatWasMadeIsOpenedWithItsMakersRights(t *testing.T) {
	r := newRequest(t)
	r.mknod(new(Contested))
	r.Want("the outcome", r.serve(func(dir origin.FD) (bool, error) {
		fd, err := OpenMade(dir, "f", unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o400)
		if err == nil {
			defer fd.Close()
			_, err = unix.Write(int(fd), []byte("text"))
		}
		return false, err
	}), done)
	info, err := os.Stat(r.Origin("f"))
	r.Must(err)
	r.Want("the mode", info.Mode(), os.FileMode(0o400))
}

func TestARepeatedRemoveSparesAnotherFile(t *testing.T) {
	for what, c := range map[string]struct {
		meanwhile func(*request)
		want      any
		left      bool
	}{
		"nothing":          {func(*request) {}, doneBefore, false},
		"a kill before it": {func(r *request) { r.Must(os.Link(r.Origin("link"), r.Origin("f"))) }, done, false},
		"a new file":       {func(r *request) { r.Write("f", "new") }, doneBefore, true},
		"a new file with the number": {func(r *request) {
			r.Write("f", "new")
			r.note[noteNumber] = r.Lookup("f").Ino
		}, doneBefore, true},
		"that without handles": {func(r *request) {
			r.Write("f", "new")
			r.Top().FileSystem.Kind.Handles = false
			r.note = fusedev.Note{noteFlags: noted, noteNumber: r.Lookup("f").Ino, noteTime: r.note[noteTime] - uint64(time.Second)}
		}, unix.EIO, true},
	} {
		r := newRequest(t)
		r.Write("f", "old")
		r.Must(os.Link(r.Origin("f"), r.Origin("link")))
		r.Want("the first outcome", r.unlink(), done)
		c.meanwhile(r)
		r.Want("the outcome after "+what, r.unlink(), c.want)
		_, err := os.Stat(r.Origin("f"))
		r.Want("a file is left after "+what, err == nil, c.left)
	}
	r := newRequest(t)
	r.Want("the first outcome without a file", r.unlink(), unix.ENOENT)
}

func TestARepeatedAppendSkipsWhatIsWritten(t *testing.T) {
	for now, want := range map[string]any{"old ": 0, "old da": 2, "old data": 4, "old data and more": 4, "old other": unix.EIO, "o": unix.EIO} {
		r := newRequest(t)
		r.Write("f", "old ")
		n := r.Lookup("f")
		fd, err := origin.FD(unix.AT_FDCWD).Open(r.Origin("f"), unix.O_WRONLY, 0)
		r.Must(err)
		t.Cleanup(fd.Close)
		for _, want := range []any{0, want} {
			var got any
			got, err = BeforeAppend(r, n, fd, []byte("data"), false)
			if err != nil {
				got = err
			}
			r.Want("what is written in "+now, got, want)
			r.Write("f", now)
			r.repeated = true
		}
	}
}
