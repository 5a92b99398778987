package exerciser

import (
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"
)

// on makes one call through a handle.
func (l *lane) on(h *handle, kind string, offset, length int, syscall func() error) error {
	return l.do(h.file, call{actor: h.actor, kind: kind, fd: h.fd, offset: offset, length: length}, func(*call) error { return syscall() })
}

// excuse drops the error with which an immutable file refuses to mix versions.
func (l *lane) excuse(h *handle, err error) error {
	if errors.Is(err, unix.ESTALE) && l.in(Immutable, h.node) && !h.current() {
		return nil
	}
	return err
}

func (l *lane) check(f *file, v view, offset, length int, got []byte) error {
	if f.current(v) {
		l.count(&l.tally.Exact)
	}
	return f.checkRead(v, offset, length, got)
}

func (l *lane) read(h *handle) error {
	offset, length := l.span(len(h.file.data) + page/2)
	f, v := h.file, h.view()
	if l.plan.FUSEOrigins && l.in(Strict, h.node) && !h.current() {
		if err := l.stat(h); err != nil {
			return err
		}
	}
	if h.has(unix.O_DIRECT) || l.in(Strict, h.node) {
		v.horizon = time.Now()
	}
	return l.excuse(h, l.on(h, "read", offset, length, func() error {
		n, err := unix.Pread(h.fd, l.buffer[:length], int64(offset))
		if err != nil {
			return err
		}
		// The cached part of a changed immutable file makes a short read.
		if n > 0 && l.in(Immutable, h.node) && !h.current() {
			length = n
		}
		return l.check(f, v, offset, length, l.buffer[:n])
	}))
}

func (l *lane) stat(h *handle) error {
	v := h.view()
	if l.in(Strict, h.node) {
		v.horizon = time.Now()
	}
	return l.excuse(h, l.on(h, "fstat", 0, 0, func() error {
		var st unix.Stat_t
		if err := unix.Fstat(h.fd, &st); err != nil {
			return err
		}
		return h.file.checkSize(v, int(st.Size))
	}))
}

func (l *lane) evict(h *handle) error {
	offset, length := l.span(h.file.limit)
	if l.oneIn(2) {
		offset, length = 0, h.file.limit
	}
	return l.on(h, "evict", offset, length, func() error { return unix.Fadvise(h.fd, int64(offset), int64(length), unix.FADV_DONTNEED) })
}

// touch passes a range of the handle's mapping to use. The mapping lasts until the close.
func (l *lane) touch(h *handle, kind string, offset, length int, use func([]byte) error) error {
	// FUSE learns a size only by asking, which a fault does not. The native lab's NFS client is FUSE too.
	if !h.sized {
		if err := l.stat(h); err != nil {
			return err
		}
		h.sized = true
	}
	return l.on(h, kind, offset, length, func() (err error) {
		if h.mapping == nil {
			protection := unix.PROT_READ
			if h.writes() && !h.has(unix.O_APPEND) {
				protection |= unix.PROT_WRITE
			}
			if h.mapping, err = unix.Mmap(h.fd, 0, h.file.limit, protection, unix.MAP_SHARED); err != nil {
				return err
			}
		}
		return use(h.mapping[offset:][:length])
	})
}

// load reads through a mapping, unless the file may end elsewhere for this node: that could be SIGBUS.
func (l *lane) load(h *handle) error {
	offset, length := l.span(max(1, len(h.file.data)))
	f := h.file
	if len(f.data) == 0 || !h.current() {
		return nil
	}
	return l.touch(h, "load", offset, length, func(memory []byte) error {
		return l.check(f, h.view(), offset, length, l.buffer[:copy(l.buffer, memory)])
	})
}

func (l *lane) store(h *handle) error {
	f := h.file
	if ready, err := l.catchUp(h); !ready || len(f.data) == 0 {
		return err
	}
	offset, length := l.span(len(f.data))
	data := l.bytes(length)
	f.write(change{node: h.node, through: h, mapped: true}, offset, data)
	return l.touch(h, "store", offset, length, func(memory []byte) error {
		copy(memory, data)
		return nil
	})
}

func writeAll(fd int, data []byte, offset int) error {
	n, err := unix.Pwrite(fd, data, int64(offset))
	if err == nil && n < len(data) {
		return io.ErrShortWrite
	}
	return err
}

// wrote enters a write that has returned.
func (l *lane) wrote(h *handle, offset int, data []byte) {
	c := change{node: h.node, through: h}
	if h.has(unix.O_DIRECT|unix.O_DSYNC) || l.in(Strict, h.node) {
		c.published = time.Now()
	}
	h.file.write(c, offset, data)
}

// write needs no fresh view on a covered node, which sends only what was written.
func (l *lane) write(h *handle) error {
	f := h.file
	offset, length := l.span(min(f.limit, len(f.data)+pick(l, page, page, 3*page, f.limit)))
	if err := l.makeWay(f, h.node, func(c *change) bool { return c.to <= offset || c.from >= offset+length }); err != nil {
		return err
	}
	data := l.bytes(length)
	err := l.on(h, "write", offset, length, func() error { return writeAll(h.fd, data, offset) })
	l.wrote(h, offset, data)
	return err
}

func (l *lane) append(h *handle) error {
	f := h.file
	if ready, err := l.catchUp(h); !ready {
		return err
	}
	if len(f.data) == f.limit {
		return l.truncate(h)
	}
	data := l.bytes(min(f.limit-len(f.data), 1+l.random.IntN(pick(l, 200, 200, 2*page))))
	// With O_APPEND, Linux ignores the offset.
	err := l.on(h, "append", len(f.data), len(data), func() error { return writeAll(h.fd, data, 0) })
	l.wrote(h, len(f.data), data)
	return l.once(h.node, err)
}

func (l *lane) truncate(h *handle) error {
	if ready, err := l.catchUp(h); !ready {
		return err
	}
	size, _ := l.span(h.file.limit)
	// The NFS client skips a truncation to the size that it remembers, even after a lock.
	if !h.node.Covered {
		if err := l.stat(h); err != nil {
			return err
		}
	}
	err := l.on(h, "truncate", size, 0, func() error { return unix.Ftruncate(h.fd, int64(size)) })
	h.file.truncate(change{node: h.node, published: time.Now()}, size)
	return err
}

func (l *lane) punch(h *handle) error {
	f := h.file
	if ready, err := l.catchUp(h); !ready || len(f.data) == 0 {
		return err
	}
	offset, length := l.span(len(f.data))
	err := l.on(h, "punch", offset, length, func() error {
		return unix.Fallocate(h.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(offset), int64(length))
	})
	if errors.Is(err, unix.EOPNOTSUPP) { // before NFS 4.2
		return nil
	}
	f.write(change{node: h.node, published: time.Now()}, offset, make([]byte, length))
	return err
}

func (l *lane) sync(h *handle) error {
	horizon, kind, sync := l.horizon(h.node, h.flags), "fsync", func() error { return unix.Fsync(h.fd) }
	onlyStores := h.file.unsent(h, anyChange) && !h.file.unsent(h, func(c *change) bool { return !c.mapped })
	if onlyStores && l.oneIn(2) {
		kind, sync = "msync", func() error { return unix.Msync(h.mapping, unix.MS_SYNC) }
	}
	err := l.on(h, kind, 0, 0, sync)
	h.file.publish(h)
	if kind == "fsync" && h.node.Covered && l.plan.Mode != Immutable {
		h.horizon, h.sized = horizon, false
	}
	return l.excuse(h, err)
}

// lockOrUnlock frees the handle's lock on the whole file, or tries for one.
func (l *lane) lockOrUnlock(h *handle) error {
	f, kind, want := h.file, "unlock", int16(unix.F_UNLCK)
	if h.lock == unix.F_UNLCK {
		kind, want = "lock", unix.F_RDLCK
		if h.writes() {
			want = unix.F_WRLCK
		}
	}
	if want != unix.F_UNLCK && l.plan.Mode == Immutable && !h.current() {
		return nil
	}
	rival := f.find(func(other *handle) bool {
		return want != unix.F_UNLCK && other.lock != unix.F_UNLCK && (other.lock == unix.F_WRLCK || want == unix.F_WRLCK) &&
			(other.node == h.node || l.plan.ServerLocks)
	})
	horizon := time.Now()
	err := l.on(h, kind, 0, 0, func() error {
		if f.flock {
			return unix.Flock(h.fd, unix.LOCK_NB|map[int16]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}[want])
		}
		// Unlike a process's locks, these exclude each other within one process.
		return unix.FcntlFlock(uintptr(h.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: want})
	})
	switch {
	case rival != nil && err == nil:
		return fmt.Errorf("%w: fd %d on %s has the lock too", ErrBrokenPromise, rival.fd, rival.node.Name)
	case rival != nil && errors.Is(err, unix.EAGAIN):
		return l.lockOrUnlock(rival)
	case err != nil:
		return err
	}
	h.lock = want
	if l.plan.ServerLocks && want == unix.F_UNLCK {
		f.publish(h)
	} else if l.plan.ServerLocks {
		h.horizon, h.sized = horizon, false
	}
	return nil
}
