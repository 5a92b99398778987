package content

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Evict asks the kernel to drop a file's clean pages.
func Evict(path string) error {
	f, err := Open(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	return unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
}

// Resident returns how many bytes of a file are in the page cache.
func Resident(path string) (int64, error) {
	f, err := Open(path, os.O_RDONLY)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	mapping, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Munmap(mapping) }()
	pageSize := os.Getpagesize()
	pages := make([]byte, (len(mapping)+pageSize-1)/pageSize)
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		return 0, errno
	}
	var resident int64
	for _, page := range pages {
		resident += int64(page&1) * int64(pageSize)
	}
	return resident, nil
}
