// Package floor is the least that a cache on FUSE can cost. The benchmarks set pagemesh against it, because a
// ratio to it carries over from one machine to another, and shows how much of a cost is the kernel's.
//
// It has two programs. A reader is a FUSE mount of some files. At each open it opens the origin's file and looks
// at it, as close-to-open demands. It fills its misses from a holder, and sums each page. A holder sends
// from its page cache with sendfile. Neither knows of versions, rights, other nodes or faults.
//
// Each is one thread that blocks in the kernel, and allocates nothing for a request.
package floor

import (
	"net/netip"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/child"
)

// Options describe a reader or a holder.
type Options struct {
	// Origin is the directory that has the Files. They must not change.
	Origin string
	Files  []string
	// Holder is an IPv4 address. A reader without one fills its misses from the origin.
	Holder netip.AddrPort
	// At is where a reader mounts.
	At string
}

var readerRole, holderRole = child.NewRole("floor-reader", undisturbed(serveMount)), child.NewRole("floor-holder", undisturbed(serveReader))

// Reader returns the command of a reader. It ends when it is unmounted.
func Reader(o Options) *exec.Cmd { return withoutPreemption(readerRole.Command(o)) }

// Holder returns the command of a holder, which serves one reader.
func Holder(o Options) *exec.Cmd { return withoutPreemption(holderRole.Command(o)) }

// The runtime takes a thread in a raw system call for one that computes, and would signal it every 10 ms.
func withoutPreemption(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env = append(cmd.Env, "GODEBUG=asyncpreemptoff=1")
	return cmd
}

// undisturbed turns off the garbage collector, which would wait for such a thread.
func undisturbed(run func(Options) error) func(Options) error {
	return func(o Options) error {
		debug.SetGCPercent(-1)
		return run(o)
	}
}

// openAll returns a descriptor for each of the files, which lasts as long as the process.
func (o Options) openAll() (fds []int, err error) {
	for _, name := range o.Files {
		fd, err := unix.Open(filepath.Join(o.Origin, name), unix.O_RDONLY, 0)
		if err != nil {
			return nil, err
		}
		fds = append(fds, fd)
	}
	return fds, nil
}

// call makes a system call on a descriptor and some memory, unseen by the scheduler: its monitor thread costs more than the call.
func call(number uintptr, fd int, memory unsafe.Pointer, size int, flags uintptr) (int, error) {
	n, _, errno := unix.RawSyscall6(number, uintptr(fd), uintptr(memory), uintptr(size), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// memoryOf returns a value's own bytes. Both ends of a connection are on one machine, so they need no encoding.
func memoryOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}
