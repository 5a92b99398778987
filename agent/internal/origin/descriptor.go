package origin

import (
	"errors"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// FD is an open descriptor on the origin.
type FD int

// Descriptor is an FD with a count of users. A call that is stuck on the origin
// may outlast the close of its file, and must not meet the number in other use.
type Descriptor struct {
	FD
	users atomic.Int32
	// budget is nil unless the descriptor has been charged.
	budget *Budget
	payer  uint32
}

// NewDescriptor returns a descriptor with one user.
func NewDescriptor(fd FD) *Descriptor {
	d := &Descriptor{FD: fd}
	d.users.Store(1)
	return d
}

// Hold adds a user. The caller must know that there is one already.
func (d *Descriptor) Hold() *Descriptor {
	d.users.Add(1)
	return d
}

// Users returns how many there are.
func (d *Descriptor) Users() int { return int(d.users.Load()) }

// Drop removes a user. The last one closes the descriptor.
func (d *Descriptor) Drop() {
	if d.users.Add(-1) != 0 {
		return
	}
	d.Close()
	if d.budget != nil {
		d.budget.add(d.payer, -1)
	}
}

// Close closes a descriptor whose writes, if any, Flush has reported on.
func (fd FD) Close() { _ = unix.Close(int(fd)) }

// Path names the open file itself, whatever has happened to its name. The
// kernel follows it to the file and no further, even if that is a symlink.
func (fd FD) Path() string { return "/proc/self/fd/" + strconv.Itoa(int(fd)) }

// Open opens a name in a directory, and never follows a symlink. The descriptor
// is not closed by exec, so the next worker has it too.
func (fd FD) Open(name string, flags int, mode uint32) (FD, error) {
	return open(int(fd), name, flags|unix.O_NOFOLLOW, mode)
}

// Reopen opens the file again, with a new check of the thread's rights.
func (fd FD) Reopen(flags int) (FD, error) { return open(unix.AT_FDCWD, fd.Path(), flags, 0) }

func open(dir int, name string, flags int, mode uint32) (FD, error) {
	var fd int
	err := Retry(func() (err error) {
		// If the name has become a FIFO or a terminal, the open must neither wait nor adopt it.
		fd, err = unix.Openat(dir, name, flags|unix.O_NONBLOCK|unix.O_NOCTTY, mode)
		return err
	})
	return FD(fd), err
}

// Flush does what close does on NFS: it sends the writes, and reports on them.
func (fd FD) Flush() error {
	duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return unix.Fdatasync(int(fd))
	}
	return unix.Close(duplicate)
}

// Access asks the origin whether the thread has the given rights.
func (fd FD) Access(rights uint32) error {
	return Retry(func() error { return unix.Faccessat2(int(fd), "", rights, unix.AT_EACCESS|unix.AT_EMPTY_PATH) })
}

// Retry repeats a call that one of the agent's own signals has interrupted.
func Retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
