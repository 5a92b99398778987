// Package cost counts what a worker does for some work. Unlike times, these counts say much on a busy machine too.
package cost

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Counter counts one of the kernel's events in some processes, also in the threads that they start later.
type Counter struct{ threads []int }

// SystemCalls starts to count the processes' system calls.
func SystemCalls(pids ...int) (*Counter, error) {
	id, err := tracepoint("raw_syscalls/sys_enter")
	if err != nil {
		return nil, fmt.Errorf("find the tracepoint of system calls: %w", err)
	}
	return newCounter(unix.PERF_TYPE_TRACEPOINT, id, pids)
}

// ThreadSwitches starts to count how often the processes' threads leave a core.
func ThreadSwitches(pids ...int) (*Counter, error) {
	return newCounter(unix.PERF_TYPE_SOFTWARE, unix.PERF_COUNT_SW_CONTEXT_SWITCHES, pids)
}

// tracepoint returns a tracepoint's number. It reads a mount that is attached nowhere, as tracefs is often not mounted.
func tracepoint(name string) (uint64, error) {
	fs, err := unix.Fsopen("tracefs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return 0, err
	}
	root, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY)
	if err != nil {
		return 0, err
	}
	defer unix.Close(root)
	text, err := os.ReadFile(fmt.Sprintf("/proc/self/fd/%d/events/%s/id", root, name))
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
}

func newCounter(kind uint32, event uint64, pids []int) (*Counter, error) {
	attr := unix.PerfEventAttr{Type: kind, Config: event, Bits: unix.PerfBitInherit}
	attr.Size = uint32(unsafe.Sizeof(attr))
	c := &Counter{}
	for _, pid := range pids {
		if err := c.add(&attr, pid); err != nil {
			c.Close()
			return nil, fmt.Errorf("count events in process %d: %w", pid, err)
		}
	}
	return c, nil
}

func (c *Counter) add(attr *unix.PerfEventAttr, pid int) error {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	if err != nil {
		return err
	}
	for _, thread := range threads {
		id, err := strconv.Atoi(thread.Name())
		if err != nil {
			return err
		}
		const anyCore, noGroup = -1, -1
		fd, err := unix.PerfEventOpen(attr, id, anyCore, noGroup, unix.PERF_FLAG_FD_CLOEXEC)
		if errors.Is(err, unix.ESRCH) { // the thread has ended
			continue
		} else if err != nil {
			return err
		}
		c.threads = append(c.threads, fd)
	}
	return nil
}

// Count returns the events so far.
func (c *Counter) Count() (total int64, err error) {
	for _, fd := range c.threads {
		var count [8]byte
		if n, err := unix.Read(fd, count[:]); err != nil {
			return 0, err
		} else if n != len(count) {
			return 0, io.ErrUnexpectedEOF
		}
		total += int64(binary.NativeEndian.Uint64(count[:]))
	}
	return total, nil
}

// Close stops the counting.
func (c *Counter) Close() {
	for _, fd := range c.threads {
		unix.Close(fd)
	}
}
