package filelock

import (
	"context"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

var alice = inodetest.Alice

// mount is a table of locks over one file.
type mount struct {
	*inodetest.Mount
	files  *openfile.Table
	locks  *Table
	lastID openfile.ID
}

func newMount(t *testing.T) *mount {
	m := &mount{Mount: inodetest.New(t, policy.Mode{})}
	m.Write("f", "")
	m.resume()
	t.Cleanup(func() {
		m.locks.Close()
		m.files.Close()
	})
	return m
}

func (m *mount) resume() {
	var err error
	m.files, err = openfile.New(openfile.Config{Inodes: m.Table, Budget: origin.NewBudget(), Tables: func() []*openfile.Table { return []*openfile.Table{m.files} }}, nil)
	m.Must(err)
	m.locks, err = New(m.files)
	m.Must(err)
	m.files.Reopen(m.Context())
}

func (m *mount) open(flags int) *openfile.File {
	m.lastID++
	f := m.files.NewFile(m.lastID, m.Lookup("f"), alice, flags)
	m.Must(m.As(alice, func(t *origin.Thread) error {
		found, err := f.Inode.OpenOwn(t, flags)
		if err != nil {
			return err
		}
		return f.Add(found.FD)
	}))
	return f
}

// through runs do as the opener, with a hold on the open.
func (m *mount) through(f *openfile.File, do func(openfile.Held) error) error {
	h, err := f.Hold(m.Context())
	if err != nil {
		return err
	}
	defer h.Drop()
	return m.As(f.Who, func(*origin.Thread) error { return do(h) })
}

func (m *mount) set(f *openfile.File, r Request) error {
	return m.through(f, func(h openfile.Held) error { return m.locks.Set(m.Context(), h, r) })
}

// fcntl is a lock on ten bytes, by a process whose id is the owner's plus 100.
func fcntl(owner Owner, kind int16, start int64) Request {
	return Request{Owner: owner, Process: 100 + uint32(owner), Range: unix.Flock_t{Type: kind, Start: start, Len: 10}}
}

func flock(kind int16) Request { return Request{Flock: true, Range: unix.Flock_t{Type: kind}} }

func TestOwnersExcludeEachOtherButNotThemselves(t *testing.T) {
	m := newMount(t)
	reader, writer := m.open(unix.O_RDONLY), m.open(unix.O_RDWR)
	m.Must(m.set(reader, fcntl(1, unix.F_RDLCK, 0)))
	m.Want("the owner's other kind of lock through another open", m.set(writer, fcntl(1, unix.F_WRLCK, 0)), nil)
	m.Want("another owner's through the same open", m.set(writer, fcntl(2, unix.F_RDLCK, 9)), unix.EAGAIN)
	m.Want("its lock on other bytes", m.set(writer, fcntl(2, unix.F_WRLCK, 10)), nil)
	var found unix.Flock_t
	m.Must(m.through(writer, func(h openfile.Held) (err error) {
		found, err = m.locks.Test(h, fcntl(3, unix.F_RDLCK, 15))
		return err
	}))
	m.Want("the lock in the way", found, unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 10, Pid: 102})
	m.Must(m.set(reader, fcntl(1, unix.F_UNLCK, 0)))
	m.Want("a lock on the freed bytes", m.set(writer, fcntl(3, unix.F_WRLCK, 0)), nil)
}

func TestACloseEndsItsOwnersLocksAndAReleaseThoseOfItsOpen(t *testing.T) {
	m := newMount(t)
	f, other := m.open(unix.O_RDONLY), m.open(unix.O_RDWR)
	m.Must(m.set(f, fcntl(1, unix.F_RDLCK, 0)))
	m.Must(m.set(f, fcntl(2, unix.F_RDLCK, 10)))
	m.locks.DropOwner(f.Inode, 1)
	m.Want("the first owner holds locks", m.locks.Holds(f.Inode, 1), false)
	m.Want("a lock on its bytes", m.set(other, fcntl(3, unix.F_WRLCK, 0)), nil)
	m.Want("one on the second's", m.set(other, fcntl(3, unix.F_WRLCK, 10)), unix.EAGAIN)
	m.Want("the release may free a lock", m.locks.EndWith(f), true)

	other.Release(true, m.locks.DropOpen)
	m.files.Relieve() // a deferred open's release would leave its locks
	f.Release(true, m.locks.DropOpen)
	m.Want("the descriptors after the releases", len(m.Descriptors("f")), 0)
}

func TestNoLockIsTakenForTheDead(t *testing.T) {
	m := newMount(t)
	f := m.open(unix.O_RDWR)
	killed, kill := context.WithCancel(t.Context())
	kill()
	m.Want("a killed caller's lock", m.through(f, func(h openfile.Held) error { return m.locks.Set(killed, h, fcntl(1, unix.F_WRLCK, 0)) }), context.Canceled)
	for _, r := range []Request{fcntl(2, unix.F_WRLCK, 0), flock(unix.F_WRLCK)} {
		m.Want("a lock that the release has overtaken", m.through(m.open(unix.O_RDWR), func(h openfile.Held) error {
			h.Release(true, m.locks.DropOpen)
			return m.locks.Set(t.Context(), h, r)
		}), unix.ENOLCK)
	}
	m.Want("the next owner's lock", m.set(f, fcntl(3, unix.F_WRLCK, 0)), nil)
}

func TestFlocksExcludeOpensThatSharedADescriptor(t *testing.T) {
	m := newMount(t)
	first, second := m.open(unix.O_RDONLY), m.open(unix.O_RDONLY)
	m.Want("an open without locks may free one", m.locks.EndWith(first), false)
	m.Must(m.set(first, flock(unix.F_WRLCK)))
	m.Want("one with an flock may", m.locks.EndWith(first), true)
	m.Want("the second's lock", m.set(second, flock(unix.F_RDLCK)), unix.EAGAIN)
	m.Want("that of a later open", m.set(m.open(unix.O_RDONLY), flock(unix.F_RDLCK)), unix.EAGAIN)
	first.Release(true, m.locks.DropOpen)
	m.Want("the second's after the release", m.set(second, flock(unix.F_RDLCK)), nil)
}

func TestOneOwnerCanLockAFileThatItsUserMayNoLongerOpen(t *testing.T) {
	m := newMount(t)
	f, other := m.open(unix.O_RDWR), m.open(unix.O_RDWR)
	m.Must(os.Chmod(m.Origin("f"), 0))
	m.Must(m.set(f, fcntl(1, unix.F_WRLCK, 0)))
	m.Want("the lock of a second owner, who would share the description", m.set(f, fcntl(2, unix.F_WRLCK, 0)), unix.ENOLCK)
	m.Want("its lock through another open", m.set(other, fcntl(2, unix.F_WRLCK, 0)), unix.EAGAIN)
	m.locks.DropOwner(f.Inode, 1)
	m.Want("that after the first's close", m.set(other, fcntl(2, unix.F_WRLCK, 0)), nil)
}

func TestWritesGoThroughTheDescriptionThatHasTheLock(t *testing.T) {
	m := newMount(t)
	f := m.open(unix.O_RDWR)
	for _, locked := range []bool{false, true} {
		var own bool
		m.Must(m.through(f, func(h openfile.Held) error {
			at := m.locks.ForWrites(h)
			defer at.Drop()
			own = at == h.At
			return nil
		}))
		m.Want("a write goes through the open's own", own, !locked)
		m.Must(m.set(f, fcntl(1, unix.F_WRLCK, 0)))
	}
}

func TestThreadsOfOneOwnerShareItsLocks(t *testing.T) {
	m := newMount(t)
	f := m.open(unix.O_RDWR)
	for range 100 {
		var threads sync.WaitGroup
		for range 4 {
			threads.Go(func() {
				if err := m.set(f, fcntl(1, unix.F_WRLCK, 0)); err != nil {
					t.Error(err)
				}
			})
		}
		threads.Wait()
		m.locks.DropOwner(f.Inode, 1)
	}
	m.Want("the descriptors", len(m.Descriptors("f")), 1)
}

type caller struct {
	context.Context
	signalled chan struct{}
}

func (c caller) Signalled() <-chan struct{} { return c.signalled }

func TestAWaitEndsWithTheLockOrASignal(t *testing.T) {
	for holding, wanted := range map[Request]Request{fcntl(1, unix.F_WRLCK, 0): fcntl(2, unix.F_WRLCK, 0), flock(unix.F_WRLCK): flock(unix.F_WRLCK)} {
		m := newMount(t)
		holder, ended := m.open(unix.O_RDWR), make(chan error)
		waiter, err := m.open(unix.O_RDWR).TryHold()
		m.Must(err)
		m.Must(m.set(holder, holding))
		taken := 0
		wait := func(c caller) { ended <- m.locks.Wait(c, alice.UID, waiter, wanted, func() { taken++ }) }

		signalled := caller{t.Context(), make(chan struct{})}
		go wait(signalled)
		close(signalled.signalled)
		m.Want("the end of a signalled wait", <-ended, unix.EINTR)
		go wait(caller{Context: t.Context()})
		holder.Release(true, m.locks.DropOpen)
		m.Want("the end of a wait for the release", <-ended, nil)
		m.Want("the times that it was taken", taken, 1)
		m.Want("the waiters left", m.locks.waiters.all, 0)
		waiter.Drop()
		m.Want("the next lock", m.set(m.open(unix.O_RDWR), holding), unix.EAGAIN)
	}
}

func TestAUserHasHalfOfTheWaits(t *testing.T) {
	w := waiters{byUser: map[uint32]int{}}
	for uid, want := range []int{maxWaiters / 2, maxWaiters / 2, 0} {
		got := 0
		for got <= maxWaiters && w.add(uint32(uid), 1) {
			got++
		}
		if got != want {
			t.Errorf("user %d may wait %d times, want %d", uid, got, want)
		}
	}
	if !w.add(0, -1) || !w.add(2, 1) {
		t.Error("the end of a wait makes no room")
	}
}

// released is a holder's record by the numbers of its kind and fields, which no release may change.
type released map[int]any

func (released) Kind() ledger.Kind { return 3 }

func TestLocksSurviveAWorker(t *testing.T) {
	m := newMount(t)
	f := m.open(unix.O_RDWR)
	m.Must(m.set(f, fcntl(1, unix.F_WRLCK, 0)))
	fd, err := origin.FD(unix.AT_FDCWD).Open(m.Origin("f"), unix.O_RDWR, 0)
	m.Must(err)
	m.Must(unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, new(fcntl(2, unix.F_WRLCK, 10).Range)))
	_, err = ledger.Put(m.Ledger, released{1: f.ID, 2: 2, 3: m.Ledger.Keep(int(fd))}, [4]uint64{})
	m.Must(err)
	m.Restart(false, m.resume)
	f = m.open(unix.O_RDWR)
	for owner, start := range map[Owner]int64{1: 0, 2: 10} {
		m.Want("another owner's lock", m.set(f, fcntl(3, unix.F_WRLCK, start)), unix.EAGAIN)
		m.locks.DropOwner(f.Inode, owner)
		m.Want("that after a close", m.set(f, fcntl(3, unix.F_WRLCK, start)), nil)
	}
}

func TestAnOpenIsLostWithItsLock(t *testing.T) {
	m := newMount(t)
	locked, plain := m.open(unix.O_RDWR), m.open(unix.O_RDWR)
	m.Must(m.set(locked, fcntl(1, unix.F_WRLCK, 0)))
	m.Restart(true, m.resume)
	for id, want := range map[openfile.ID]error{locked.ID: unix.EIO, plain.ID: nil} {
		_, err := m.files.Get(uint64(id))
		m.Want("the error of a call", err, want)
	}
}
