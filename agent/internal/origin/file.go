package origin

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

// File is an open regular file. It can read and write through the origin's
// page cache, or past it.
type File struct {
	*Descriptor
	// mode is held shared during I/O, and alone to switch O_DIRECT.
	mode      sync.RWMutex
	flags     int
	cacheOnly bool // the origin has refused O_DIRECT
}

// NewFile wraps a descriptor. O_APPEND is taken off: each write says whether it
// appends, because the pages of a mapping are written through the same open.
func NewFile(fd FD) *File {
	f := &File{Descriptor: NewDescriptor(fd)}
	f.flags, _ = unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0) // cannot fail on an open descriptor
	if f.flags&unix.O_APPEND != 0 {
		_ = f.setFlags(f.flags &^ unix.O_APPEND) // an append-only file keeps it
	}
	return f
}

func (f *File) setFlags(flags int) error {
	_, err := unix.FcntlInt(uintptr(f.FD), unix.F_SETFL, flags)
	if err == nil {
		f.flags = flags
	}
	return err
}

// Direct reports whether the origin may allow I/O past its page cache.
func (f *File) Direct() bool {
	f.mode.RLock()
	defer f.mode.RUnlock()
	return !f.cacheOnly
}

// With runs do with O_DIRECT on, if that is wanted and possible, or else off.
func (f *File) With(direct bool, do func() error) error {
	f.mode.RLock()
	direct = direct && !f.cacheOnly
	if direct == (f.flags&unix.O_DIRECT != 0) {
		defer f.mode.RUnlock()
		return do()
	}
	f.mode.RUnlock()

	f.mode.Lock()
	var err error
	if !direct {
		err = f.setFlags(f.flags &^ unix.O_DIRECT)
	} else if f.setFlags(f.flags|unix.O_DIRECT) != nil {
		f.cacheOnly = true
	}
	f.mode.Unlock()
	if err != nil {
		return err
	}
	return f.With(direct, do)
}

// ReadAt reads until it has at least the given number of bytes, or the file ends.
func (f *File) ReadAt(p []byte, offset int64, atLeast int, direct bool) (total int, err error) {
	for total < atLeast {
		var n int
		err := f.transfer(direct, func() (err error) {
			n, err = unix.Pread(int(f.FD), p[total:], offset+int64(total))
			return err
		})
		if err != nil || n == 0 {
			return total, err
		}
		total += n
	}
	return total, nil
}

// WriteAt writes at an offset, or at the end of the file if the flags have
// unix.RWF_APPEND. It writes less than all only if the origin fails.
func (f *File) WriteAt(p []byte, offset int64, flags int, direct bool) (total int, err error) {
	for total < len(p) {
		var n int
		err := f.transfer(direct, func() (err error) {
			n, err = unix.Pwritev2(int(f.FD), [][]byte{p[total:]}, offset+int64(total), flags)
			return err
		})
		if err != nil || n == 0 {
			return total, err
		}
		total += n
	}
	return total, nil
}

// transfer falls back to the page cache where O_DIRECT wants an alignment that a call lacks.
func (f *File) transfer(direct bool, call func() error) error {
	err := f.With(direct, func() error { return Retry(call) })
	if direct && errors.Is(err, unix.EINVAL) {
		return f.transfer(false, call)
	}
	return err
}
