package task

import "golang.org/x/sys/unix"

// No call that opens a file in the 32-bit table has a number that is harmless in this one.
var oldTouchOnly = []int{
	unix.SYS_STAT, unix.SYS_LSTAT, unix.SYS_ACCESS, unix.SYS_READLINK, unix.SYS_UNLINK, unix.SYS_RMDIR, unix.SYS_RENAME,
	unix.SYS_LINK, unix.SYS_SYMLINK, unix.SYS_MKDIR, unix.SYS_MKNOD, unix.SYS_CHMOD, unix.SYS_CHOWN, unix.SYS_LCHOWN,
	unix.SYS_UTIME, unix.SYS_UTIMES,
}

const oldOpen, oldCreat, oldReadlink = unix.SYS_OPEN, unix.SYS_CREAT, unix.SYS_READLINK
