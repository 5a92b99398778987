//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// contended returns one file, opened on each of the three nodes.
func (s *scene) contended() (a, b, c *os.File) {
	s.Helper()
	s.place("lock", noise(0, page), alice, 0o644)
	return s.open(s.a("lock"), os.O_RDWR), s.open(s.b("lock"), os.O_RDWR), s.open(s.c("lock"), os.O_RDWR)
}

func TestLocksExcludeOtherNodes(t *testing.T) {
	compareEachLock(t, func(s *scene, lock lockKind) {
		a, b, c := s.contended()
		s.must(lock.try(a))
		s.refused("another node", lock.try(b), unix.EAGAIN)
		s.refused("a client without an agent", lock.try(s.open(s.outsider("lock"), os.O_RDWR)), unix.EAGAIN)

		_, waiter := s.startWaiter(lock, b)
		s.must(lock.unlock(a))
		s.must(s.finish(waiter))
		s.refused("the first node, afterwards", lock.try(a), unix.EAGAIN)

		s.must(b.Close())
		s.eventually(func() error { return lock.try(c) })
	})
}

func TestLockIsFreeWhenCloseReturns(t *testing.T) {
	compareEachLock(t, func(s *scene, lock lockKind) {
		s.place("lock", nil, alice, 0o644)
		for range 10 {
			file := s.open(s.a("lock"), os.O_RDWR)
			s.must(lock.try(file))
			s.must(file.Close())
		}
	})
}

// interruptOn makes a signal end system calls with EINTR; Go's handlers would restart them.
func interruptOn(signal unix.Signal) error {
	const saRestart, maskSize = 0x10000000, 8
	var action struct{ handler, flags, restorer, mask uint64 }
	_, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(signal), 0, uintptr(unsafe.Pointer(&action)), maskSize, 0, 0)
	if errno == 0 {
		action.flags &^= saRestart
		_, _, errno = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(signal), uintptr(unsafe.Pointer(&action)), 0, maskSize, 0, 0)
	}
	if errno != 0 {
		return errno
	}
	return nil
}

func TestSignalEndsTheWaitForALock(t *testing.T) {
	compareEachLock(t, func(s *scene, lock lockKind) {
		a, b, c := s.contended()
		s.must(interruptOn(unix.SIGUSR1))
		s.must(lock.try(a))
		thread, waiter := s.startWaiter(lock, b)
		s.must(unix.Tgkill(os.Getpid(), thread, unix.SIGUSR1))
		s.refused("the wait", s.finish(waiter), unix.EINTR)

		// The waiter's file is still open, so a lock granted late would stay with it.
		s.must(lock.unlock(a))
		s.eventually(func() error { return lock.try(c) })
		s.must(lock.unlock(c))
		s.must(lock.try(a))
	})
}

func TestTakingALockRevalidates(t *testing.T) {
	compareEachLock(t, func(s *scene, lock lockKind) {
		data := noise(0, page)
		s.cached("file", data)
		var files []*os.File
		for _, path := range []string{s.a("file"), s.b("file"), s.outsider("file")} {
			files = append(files, s.open(path, os.O_RDWR))
		}
		for turn := range 7 {
			file := files[turn%len(files)]
			s.must(lock.wait(file))
			s.expectOpen(file, data)
			// Some turns keep the size, which would otherwise give the change away.
			data = noise(byte(turn+1), page+turn/4*100)
			nextTick()
			_, err := file.WriteAt(data, 0)
			s.must(errors.Join(err, lock.unlock(file)))
		}
	})
}

func TestSharedLockRevalidatesAReader(t *testing.T) {
	compare(t, func(s *scene) {
		s.cached("file", noise(1, page))
		reader := s.open(s.a("file"), os.O_RDONLY)
		memory, _ := s.mmap(reader, page, unix.PROT_READ)
		s.expectMapped(memory, noise(1, page))
		s.must(writeAt(s.outsider("file"), noise(2, 2*page), 0))
		s.must(fcntl(unix.F_SETLKW, unix.F_RDLCK)(reader))
		s.expectMapped(memory, noise(2, page))
		s.expectOpen(reader, noise(2, 2*page))
	})
}

func TestRangesAndOwnersOfLocks(t *testing.T) {
	compare(t, func(s *scene) {
		a, b, _ := s.contended()
		set := func(what string, file *os.File, command int, kind int16, start, length int64) {
			lock := unix.Flock_t{Type: kind, Start: start, Len: length}
			s.noteErr(what, unix.FcntlFlock(file.Fd(), command, &lock))
			s.note(what, fmt.Sprint("type ", lock.Type, " from ", lock.Start, " for ", lock.Len))
		}
		set("write lock", a, unix.F_SETLK, unix.F_WRLCK, 0, 100)
		set("hole in it", a, unix.F_SETLK, unix.F_UNLCK, 40, 20)
		set("read lock to the end", a, unix.F_SETLK, unix.F_RDLCK, 200, 0)
		set("its owner asks", a, unix.F_GETLK, unix.F_WRLCK, 0, 10)
		set("another node asks", b, unix.F_GETLK, unix.F_WRLCK, 70, 1)
		set("and asks far out", b, unix.F_GETLK, unix.F_WRLCK, 1<<40, 1)
		set("it takes the hole", b, unix.F_SETLK, unix.F_WRLCK, 40, 20)
		set("it shares the read lock", b, unix.F_SETLK, unix.F_RDLCK, 300, 10)
		set("it wants more", b, unix.F_SETLK, unix.F_WRLCK, 300, 10)

		again := s.open(s.a("lock"), os.O_RDWR)
		set("the same process, by another descriptor", again, unix.F_SETLK, unix.F_WRLCK, 0, 10)
		set("an open file description's lock", again, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 10)
		s.must(again.Close())
		set("any close drops a process's locks", b, unix.F_SETLK, unix.F_WRLCK, 0, 0)
		set("unlock", b, unix.F_SETLK, unix.F_UNLCK, 0, 0)

		reader := s.open(s.a("lock"), os.O_RDONLY)
		set("a reader's read lock", reader, unix.F_SETLK, unix.F_RDLCK, 0, 10)
		set("made a write lock through a writer", a, unix.F_SETLK, unix.F_WRLCK, 0, 10)
		set("another node reads", b, unix.F_SETLK, unix.F_RDLCK, 0, 10)
		set("unlock", a, unix.F_SETLK, unix.F_UNLCK, 0, 0)

		set("an open file description's lock", a, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 10)
		s.must(reader.Close())
		set("outlives another descriptor", b, unix.F_SETLK, unix.F_WRLCK, 0, 10)
		s.must(a.Close())
		s.eventually(func() error { return fcntlLock.try(b) })
	})
}
