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

// Needs returns the rights that a thread, waiting in a lookup, may be about to
// use on the file. When in doubt it returns both.
func Needs(id ID) Rights {
	// The thread may not have gone to sleep yet.
	for pause := 10 * time.Microsecond; pause < time.Second; pause *= 2 {
		var space [256]byte
		text, err := readFile(id, "syscall", space[:])
		if err != nil {
			break
		}
		if !strings.HasPrefix(string(text), "running") {
			return needs(string(text))
		}
		time.Sleep(pause)
	}
	return allRights
}

// needs reads a line of /proc/ID/syscall. It looks at registers alone, which
// the caller cannot change while it waits.
func needs(line string) Rights {
	fields := strings.Fields(line)
	// A worker of io_uring has no program counter, and shows the call during which it was made.
	if len(fields) < 4 || fields[len(fields)-1] == "0x0" {
		return allRights
	}
	number, err := strconv.Atoi(fields[0])
	switch {
	case err != nil:
		return allRights
	case slices.Contains(touchOnly, number):
		return 0
	case number == unix.SYS_CONNECT, number == unix.SYS_SENDTO, number == unix.SYS_SENDMSG:
		return unix.W_OK
	case number == unix.SYS_OPENAT:
		return openNeeds(fields[3])
	case number == oldOpen:
		return openNeeds(fields[2])
	}
	return allRights
}

func openNeeds(register string) Rights {
	flags, err := strconv.ParseUint(register, 0, 64)
	switch {
	case err != nil, flags&unix.O_PATH != 0: // which can be opened again, unseen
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
