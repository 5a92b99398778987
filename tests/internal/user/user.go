// Package user lets a program that runs as root do some of its work as an ordinary user.
// The agent has a short path for root, so whatever measures it must not be root.
package user

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"
)

// ID is the user's id, and that of its primary group.
const ID = 1001

// Groups are the user's other groups. Nearly every real account has some.
var Groups = []int{2000, 2001}

// Do runs work as the user, without capabilities. The goroutines that work starts are root's again,
// but the processes that it starts are the user's.
func Do(work func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end, and stands for the process in /proc. While it is held, Do gets another.
			defer runtime.UnlockOSThread()
			result <- Do(work)
			return
		}
		// This thread stays locked, so it ends with the goroutine and runs no other.
		if err := become(); err != nil {
			result <- fmt.Errorf("become user %d: %w", ID, err)
			return
		}
		result <- work()
	}()
	return <-result
}

// become changes this thread alone. The library's Setresuid and Setresgid would change all of the process's.
func become() error {
	if err := unix.Setgroups(Groups); err != nil {
		return err
	}
	for _, call := range []uintptr{unix.SYS_SETRESGID, unix.SYS_SETRESUID} {
		if _, _, errno := unix.RawSyscall(call, ID, ID, ID); errno != 0 {
			return errno
		}
	}
	return nil
}
