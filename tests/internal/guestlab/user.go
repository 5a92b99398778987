package guestlab

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// User is the identity of a process. The server believes what a client says of it.
type User struct {
	UID, GID int
	Groups   []int
}

// Root is root on a node, whom the server takes for nobody.
var Root = User{}

// With returns the same user with other secondary groups.
func (u User) With(groups ...int) User {
	u.Groups = groups
	return u
}

// Do runs f as the user. Only the calling goroutine changes identity, so the
// goroutines that f starts are root's. Calls may nest.
func (u User) Do(f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	groups, err := unix.Getgroups()
	if err != nil {
		panic(err)
	}
	defer User{UID: unix.Getuid(), GID: unix.Getgid(), Groups: groups}.become()
	u.become()
	f()
}

// become changes this thread alone, which the wrappers in package syscall would
// not. The saved uid stays 0, as the way back.
func (u User) become() {
	set := func(call uintptr, id int) error {
		if _, _, errno := unix.RawSyscall(call, uintptr(id), uintptr(id), 0); errno != 0 {
			return errno
		}
		return nil
	}
	err := errors.Join(set(unix.SYS_SETRESUID, 0), unix.Setgroups(u.Groups), set(unix.SYS_SETRESGID, u.GID), set(unix.SYS_SETRESUID, u.UID))
	if err != nil {
		panic(fmt.Errorf("becoming uid %d: %w", u.UID, err))
	}
}

// Start starts a program as the user.
func (u User) Start(cmd *exec.Cmd) (err error) {
	credential := &syscall.Credential{Uid: uint32(u.UID), Gid: uint32(u.GID)}
	for _, group := range u.Groups {
		credential.Groups = append(credential.Groups, uint32(group))
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: credential}
	Root.Do(func() { err = cmd.Start() })
	return err
}

// Run runs a program as the user, in dir, and returns all that it printed.
func (u User) Run(ctx context.Context, dir, program string, args ...string) (string, error) {
	var out strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &out, &out
	if err := u.Start(cmd); err != nil {
		return "", err
	}
	err := cmd.Wait()
	return out.String(), err
}
