package fusedev

import (
	"errors"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// The opcodes that the connection tells apart. go-fuse does not export them.
const (
	opLookup      = 1
	opForget      = 2
	opRead        = 15
	opWrite       = 16
	opRelease     = 18
	opGetXattr    = 22
	opListXattr   = 23
	opFlush       = 25
	opInit        = 26
	opReadDir     = 28
	opReleaseDir  = 29
	opSetLockWait = 33
	opInterrupt   = 36
	opIoctl       = 39
	opNotifyReply = 41
	opBatchForget = 42
	opReadDirPlus = 44
)

const (
	headerSize = int(unsafe.Sizeof(fuse.OutHeader{}))
	// smallReply holds any reply without a payload, and the target of a symlink.
	smallReply = 2 * unix.PathMax
)

// KeepEntry is the one error of a LOOKUP after which all kernels keep the entry that
// they had. After any other they drop it for all users, and detach the mounts below it.
const KeepEntry = unix.ENOMEM

// payloadSize returns the room that a request asks for in its reply.
func payloadSize(s *slot) int {
	switch s.header().Opcode {
	case opRead, opReadDir, opReadDirPlus:
		return min(int((*fuse.ReadIn)(unsafe.Pointer(s.header())).Size), MaxTransfer)
	case opGetXattr, opListXattr:
		return min(int((*fuse.GetXAttrIn)(unsafe.Pointer(s.header())).Size), MaxTransfer)
	}
	return 0
}

type wireStruct interface {
	fuse.OutHeader | fuse.NotifyInvalInodeOut | fuse.NotifyRetrieveOut | fuse.NotifyStoreOut
}

func bytesOf[T wireStruct](v *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v))
}

func errorReply(u Unique, errno unix.Errno) []byte {
	return bytesOf(&fuse.OutHeader{Length: uint32(headerSize), Status: -int32(errno), Unique: uint64(u)})
}

// notification fills in the head of a message to the kernel, and returns its bytes. go-fuse's codes are negative.
func notification(head *fuse.OutHeader, code int32, body []byte) []byte {
	*head = fuse.OutHeader{Length: uint32(headerSize + len(body)), Status: -code}
	return bytesOf(head)
}

func write(fd int, parts ...[]byte) error {
	for {
		if _, err := unix.Writev(fd, parts); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// Filled is the result of a READ whose first bytes of Call.Buffer have been filled.
// go-fuse would copy any other result onto itself, while peers are reading it.
type Filled int

// Readv is how go-fuse has a result put its bytes in place.
func (n Filled) Readv([][]byte) (int, fuse.Status) { return int(n), fuse.OK }

// Bytes is part of fuse.ReadResult.
func (n Filled) Bytes(buffer []byte) ([]byte, fuse.Status) { return buffer[:n], fuse.OK }

// Size is part of fuse.ReadResult.
func (n Filled) Size() int { return int(n) }

// Done is part of fuse.ReadResult.
func (Filled) Done() {}
