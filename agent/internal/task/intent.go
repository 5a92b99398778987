package task

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Rights is a set of unix.R_OK and unix.W_OK.
type Rights uint32

const allRights Rights = unix.R_OK | unix.W_OK

// touchOnly are system calls that use a file's name or attributes, and never open it.
var touchOnly = append([]int{
	unix.SYS_NEWFSTATAT, unix.SYS_STATX, unix.SYS_STATFS, unix.SYS_FACCESSAT, unix.SYS_FACCESSAT2, unix.SYS_READLINKAT,
	unix.SYS_UNLINKAT, unix.SYS_RENAMEAT, unix.SYS_RENAMEAT2, unix.SYS_LINKAT, unix.SYS_SYMLINKAT,
	unix.SYS_MKDIRAT, unix.SYS_MKNODAT, unix.SYS_BIND, unix.SYS_CHDIR, unix.SYS_TRUNCATE,
	unix.SYS_FCHMODAT, unix.SYS_FCHMODAT2, unix.SYS_FCHOWNAT, unix.SYS_UTIMENSAT,
	unix.SYS_GETXATTR, unix.SYS_LGETXATTR, unix.SYS_LISTXATTR, unix.SYS_LLISTXATTR,
	unix.SYS_SETXATTR, unix.SYS_LSETXATTR, unix.SYS_REMOVEXATTR, unix.SYS_LREMOVEXATTR,
}, oldTouchOnly...)

// Call is a line of /proc/ID/syscall: the system call that a thread waits in. It is empty if that is unknown.
type Call string

// CallOf needs the right to trace the thread.
func CallOf(id ID) Call { return callOf(id, 10*time.Second) }

// Opening reports whether a thread waits in a call that opens a file: in the given one, unless that is empty.
// It needs the right to trace the thread.
func Opening(id ID, which Call) bool {
	now := callOf(id, 50*time.Millisecond)
	number, _ := now.parts()
	return (which == "" || now == which) && slices.Contains([]int{unix.SYS_OPENAT, unix.SYS_OPENAT2, unix.SYS_EXECVE, unix.SYS_EXECVEAT, oldOpen, oldCreat}, number)
}

func callOf(id ID, longestPause time.Duration) Call {
	// The thread may not have gone to sleep yet. It needs a processor for that, and for a moment only.
	const yields = 64
	for tries, pause := 0, 10*time.Microsecond; pause < longestPause; tries++ {
		var space [256]byte
		text, err := readFile(id, "syscall", space[:])
		if err != nil {
			break
		}
		if !strings.HasPrefix(string(text), "running") {
			return Call(text)
		}
		if tries < yields {
			_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		} else {
			time.Sleep(pause)
			pause *= 2
		}
	}
	return ""
}

// parts returns the call's number and the text of its registers, or -1 if it is unknown.
func (c Call) parts() (number int, registers []string) {
	fields := strings.Fields(string(c))
	// A worker of io_uring has no program counter, and shows the call during which it was made.
	if len(fields) < 4 || fields[len(fields)-1] == "0x0" {
		return -1, nil
	}
	number, err := strconv.Atoi(fields[0])
	if err != nil || number < 0 {
		return -1, nil
	}
	return number, fields[1:]
}

// openFlags returns the flags of an open. They are in a register, which the caller cannot change while it waits.
func (c Call) openFlags() (flags uint64, isOpen bool) {
	var err error
	switch number, registers := c.parts(); number {
	case unix.SYS_OPENAT:
		flags, err = strconv.ParseUint(registers[2], 0, 64)
	case oldOpen:
		flags, err = strconv.ParseUint(registers[1], 0, 64)
	case oldCreat:
		flags = unix.O_WRONLY | unix.O_CREAT | unix.O_TRUNC
	default:
		return 0, false
	}
	return flags, err == nil
}

// Creates reports whether the call is an open with O_CREAT.
func (c Call) Creates() bool {
	flags, isOpen := c.openFlags()
	return isOpen && flags&unix.O_CREAT != 0
}

// Opens returns the rights that the call needs if it opens a file that is there already, and else 0.
func (c Call) Opens() Rights {
	if flags, isOpen := c.openFlags(); !isOpen || flags&(unix.O_CREAT|unix.O_PATH) != 0 {
		return 0
	}
	return c.Needs()
}

// ByDescriptor reports whether the call starts from an open file or directory, and not from a path alone.
func (c Call) ByDescriptor() bool {
	number, registers := c.parts()
	if number < 0 {
		return false
	}
	// A path is an address, and AT_FDCWD is negative.
	first, err := strconv.ParseUint(registers[0], 0, 64)
	return err == nil && first < 1<<16
}

// SyncsMapping reports whether the call is msync.
func (c Call) SyncsMapping() bool {
	number, _ := c.parts()
	return number == unix.SYS_MSYNC
}

// ReadsLink reports whether the call is readlink.
func (c Call) ReadsLink() bool {
	number, _ := c.parts()
	return number == unix.SYS_READLINKAT || number == oldReadlink
}

// Needs returns the rights that the call, waiting in a lookup, may be about to
// use on the file. When in doubt it returns both.
func (c Call) Needs() Rights {
	number, _ := c.parts()
	flags, isOpen := c.openFlags()
	switch {
	case slices.Contains(touchOnly, number):
		return 0
	case number == unix.SYS_CONNECT, number == unix.SYS_SENDTO, number == unix.SYS_SENDMSG:
		return unix.W_OK
	case !isOpen, flags&unix.O_PATH != 0: // which can be opened again, unseen
		return allRights
	case flags&unix.O_DIRECTORY != 0: // which fails on any other file
		return 0
	case flags&unix.O_ACCMODE == unix.O_RDONLY:
		return unix.R_OK
	case flags&unix.O_ACCMODE == unix.O_WRONLY:
		return unix.W_OK
	}
	return allRights
}
