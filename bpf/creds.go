package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// MaxGroups is the most groups that a CredReader reports.
const MaxGroups = 4096

// Creds are those under which a thread is acting.
type Creds struct {
	// UID and GID are the file system ids.
	UID, GID uint32
	Groups   []uint32
	// Capabilities are the effective ones.
	Capabilities uint64
}

// CredReader sees the credentials that nfsd, overlayfs and io_uring put in place of
// a thread's own. It costs nothing between calls, and is safe for concurrent use.
type CredReader struct{ program *ebpf.Program }

// LoadCredReader needs Linux 6.1, which can iterate over a single thread.
func LoadCredReader() (*CredReader, error) {
	var objects credsObjects
	if err := loadCredsObjects(&objects, nil); err != nil {
		return nil, fmt.Errorf("load the reader of credentials: %w", err)
	}
	r := &CredReader{objects.Report}
	// An older kernel ignores the thread's id, and reports them all.
	if _, err := r.Read(uint32(unix.Gettid())); err != nil {
		return nil, errors.Join(fmt.Errorf("%w; it takes Linux 6.1", err), r.Close())
	}
	return r, nil
}

// Close frees the program.
func (r *CredReader) Close() error { return r.program.Close() }

// Read returns a thread's credentials. They are sound only while that thread waits.
func (r *CredReader) Read(thread uint32) (c Creds, err error) {
	const headSize = 24 // struct head
	var space [headSize + 4*MaxGroups + 1]byte
	n, err := r.iterate(thread, space[:])
	if err == nil && n < headSize {
		err = unix.ESRCH
	}
	if err != nil {
		return c, fmt.Errorf("read the credentials of thread %d: %w", thread, err)
	}
	order := binary.NativeEndian
	if groups := int(order.Uint32(space[16:])); n != headSize+4*groups {
		return c, fmt.Errorf("thread %d has %d groups, but the kernel has reported %d; the limit is %d", thread, groups, (n-headSize)/4, MaxGroups)
	}
	c = Creds{Capabilities: order.Uint64(space[:]), UID: order.Uint32(space[8:]), GID: order.Uint32(space[12:])}
	for at := headSize; at < n; at += 4 {
		c.Groups = append(c.Groups, order.Uint32(space[at:]))
	}
	return c, nil
}

// iterate makes the calls itself, because package link cannot name a thread.
func (r *CredReader) iterate(thread uint32, into []byte) (int, error) {
	if thread == 0 {
		return 0, unix.ESRCH // to the kernel it means all
	}
	info := &[4]uint32{thread} // union bpf_iter_link_info
	create := struct {
		program, _, attachType, _ uint32
		info                      unsafe.Pointer
		infoSize, _               uint32
	}{program: uint32(r.program.FD()), attachType: unix.BPF_TRACE_ITER, info: unsafe.Pointer(info), infoSize: uint32(unsafe.Sizeof(*info))}
	link, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_LINK_CREATE, uintptr(unsafe.Pointer(&create)), unsafe.Sizeof(create))
	runtime.KeepAlive(r.program)
	if errno != 0 {
		return 0, errno
	}
	defer unix.Close(int(link))
	open := [2]uint32{uint32(link)}
	iterator, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_ITER_CREATE, uintptr(unsafe.Pointer(&open)), unsafe.Sizeof(open))
	if errno != 0 {
		return 0, errno
	}
	defer unix.Close(int(iterator))
	return unix.Read(int(iterator), into)
}
