package origin

import (
	"hash/fnv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

// Handle returns the digest of the file handle of a name in a directory, or of fd
// itself for "". It is 0 if there is none. The server is asked no more than for a lookup.
func (fd FD) Handle(name string) pagemesh.Handle {
	var (
		handle struct {
			length, kind uint32
			bytes        [128]byte // MAX_HANDLE_SZ
		}
		mount int32
	)
	path, err := unix.BytePtrFromString(name)
	if err == nil {
		err = Retry(func() error {
			handle.length = uint32(len(handle.bytes))
			_, _, errno := unix.Syscall6(unix.SYS_NAME_TO_HANDLE_AT, uintptr(fd), uintptr(unsafe.Pointer(path)),
				uintptr(unsafe.Pointer(&handle)), uintptr(unsafe.Pointer(&mount)), unix.AT_EMPTY_PATH, 0)
			if errno != 0 {
				return errno
			}
			return nil
		})
	}
	if err != nil {
		return 0
	}
	digest := fnv.New64a()
	digest.Write(handle.bytes[:handle.length])
	return pagemesh.Handle(max(1, digest.Sum64()))
}
