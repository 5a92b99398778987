// Package keeper keeps the worker's descriptors open when the worker dies.
//
// Locks, unsent writes and unlinked files live in those descriptors, and on NFS
// even the close of a duplicate flushes. So nothing is duplicated. The keeper is
// a process that shares the worker's descriptor table, and sleeps. When the
// worker is gone the supervisor wakes it, and it becomes the next worker by
// exec, which closes all but the descriptors that were opened to last.
//
// The keeper is the supervisor's child. It is a fork without Go's runtime, so
// it makes raw system calls and nothing else.
package keeper

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The names under which the two show in ps. They have the same length, because one is written over the other.
const (
	WorkerName = "pagemesh-worker"
	keeperName = "pagemesh-keeper"
)

type (
	name [len(keeperName) + 1]byte
	// action is the kernel's struct sigaction.
	action struct{ handler, flags, restorer, mask uint64 }
)

// forkState is all the memory that the keeper uses.
type forkState struct {
	socket          uintptr
	pidfd, pid      int32
	mask            unix.Sigset_t
	ignore, restore action
	name            name
	title           *name // the process's own argv[0], or nil
	path            [128]byte
	argv, envp      []*byte
}

// Keep gives this process a keeper, and a new one whenever that dies, until the
// supervisor closes its end of the socket. It reports each loss.
func Keep(socket int, lost func(error)) error {
	pidfd, err := spawn(socket)
	if err != nil {
		return err
	}
	go func() {
		for err == nil {
			fds := []unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}, {Fd: int32(socket), Events: unix.POLLRDHUP}}
			if _, err := unix.Poll(fds, -1); errors.Is(err, unix.EINTR) {
				continue
			}
			_ = unix.Close(pidfd)
			if fds[1].Revents != 0 {
				return
			}
			pidfd, err = spawn(socket)
			lost(err)
		}
	}()
	return nil
}

func spawn(socket int) (pidfd int, err error) {
	const sigIgn = 1
	p := &forkState{socket: uintptr(socket), ignore: action{handler: sigIgn}}
	copy(p.name[:], keeperName)
	if os.Args[0] == WorkerName {
		p.title = (*name)(unsafe.Pointer(unsafe.StringData(os.Args[0])))
	}
	if p.argv, err = syscall.SlicePtrFromStrings(os.Args); err != nil {
		return 0, err
	}
	p.argv[0] = &[]byte(WorkerName + "\x00")[0]
	if p.envp, err = syscall.SlicePtrFromStrings(os.Environ()); err != nil {
		return 0, err
	}

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all unix.Sigset_t
	for i := range all.Val {
		all.Val[i] = ^all.Val[i]
	}
	if err := unix.PthreadSigmask(unix.SIG_SETMASK, &all, &p.mask); err != nil {
		return 0, err
	}
	errno := fork(p, &p.argv[0], &p.envp[0])
	if err := unix.PthreadSigmask(unix.SIG_SETMASK, &p.mask, nil); err != nil {
		return 0, err
	}
	if errno != 0 {
		return 0, fmt.Errorf("start the keeper: %w", errno)
	}
	_, _ = unix.Write(socket, binary.NativeEndian.AppendUint32(nil, uint32(p.pid))) // fails only if the supervisor is gone
	return int(p.pidfd), nil
}

// fork returns in the worker alone. The keeper's half may not grow its stack,
// allocate, store a pointer or handle a signal.
//
//go:nosplit
//go:norace
//go:nocheckptr
func fork(p *forkState, argv, envp **byte) syscall.Errno {
	const (
		flags      = unix.CLONE_FILES | unix.CLONE_PARENT | unix.CLONE_PIDFD | uintptr(unix.SIGCHLD)
		sigsetSize = 8
	)
	pid, _, errno := syscall.RawSyscall6(unix.SYS_CLONE, flags, 0, uintptr(unsafe.Pointer(&p.pidfd)), 0, 0, 0)
	if errno != 0 || pid != 0 {
		p.pid = int32(pid)
		return errno
	}

	for signal := syscall.Signal(1); signal <= 64; signal++ {
		act := &p.restore
		// These may be meant for the whole agent, and are the supervisor's to act on.
		if signal == unix.SIGINT || signal == unix.SIGTERM || signal == unix.SIGHUP || signal == unix.SIGPIPE {
			act = &p.ignore
		}
		_, _, _ = syscall.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(signal), uintptr(unsafe.Pointer(act)), 0, sigsetSize, 0, 0)
	}
	_, _, _ = syscall.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&p.mask)), 0, sigsetSize, 0, 0)
	_, _, _ = syscall.RawSyscall6(unix.SYS_PRCTL, unix.PR_SET_NAME, uintptr(unsafe.Pointer(&p.name)), 0, 0, 0, 0)
	for i := 0; p.title != nil && i < len(keeperName); i++ {
		p.title[i] = p.name[i]
	}

	var n uintptr
	for errno = unix.EINTR; errno == unix.EINTR; {
		n, _, errno = syscall.RawSyscall6(unix.SYS_READ, p.socket, uintptr(unsafe.Pointer(&p.path)), uintptr(len(p.path)-1), 0, 0, 0)
	}
	if errno == 0 && n > 0 {
		_, _, _ = syscall.RawSyscall6(unix.SYS_EXECVE, uintptr(unsafe.Pointer(&p.path)), uintptr(unsafe.Pointer(argv)), uintptr(unsafe.Pointer(envp)), 0, 0, 0)
	}
	for {
		_, _, _ = syscall.RawSyscall6(unix.SYS_EXIT_GROUP, 1, 0, 0, 0, 0, 0)
	}
}

// ReadPID reads the supervisor's end of the socket, and returns the next keeper that is started.
func ReadPID(socket io.Reader) (int, error) {
	var pid [4]byte
	_, err := io.ReadFull(socket, pid[:])
	return int(binary.NativeEndian.Uint32(pid[:])), err
}

// Wake makes the keeper run the program at a path, which must be short. The worker must be gone.
func Wake(socket io.Writer, path string) error {
	_, err := io.WriteString(socket, path)
	return err
}
