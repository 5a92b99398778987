package exerciser

import (
	"bytes"
	"errors"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// in tells whether a node keeps a mode.
func (l *lane) in(mode Mode, node *Node) bool { return node.Covered && l.plan.Mode == mode }

// horizon returns what a node must know of once it has asked, now, for a file that it opens with these flags.
func (l *lane) horizon(node *Node, flags int) time.Time {
	if l.in(Lease, node) && flags == unix.O_RDONLY {
		return time.Now().Add(-leaseTerm)
	}
	return time.Now()
}

// mayMiss tells whether a node need not know the file's name yet.
func (l *lane) mayMiss(f *file, node *Node) bool {
	return l.in(Lease, node) && !view{node, l.horizon(node, unix.O_RDONLY)}.owed(&f.named)
}

// once gives the outcome of a call that cannot be repeated.
func (l *lane) once(node *Node, err error) error {
	if l.plan.Kills && node.Covered && errors.Is(err, unix.EIO) {
		return errInDoubt
	}
	return err
}

func (l *lane) open(f *file, slot int, who actor, flags int) error {
	h := &handle{actor: who, file: f, flags: flags, lock: unix.F_UNLCK, sized: who.node.Covered}
	if h.has(unix.O_TRUNC) || h.writes() && !who.node.Covered {
		if err := l.makeWay(f, who.node, noChange); err != nil {
			return err
		}
	}
	if h.writes() && !who.node.Covered {
		// With the file open already, NFSv4 would take what this open learns for the writer's own doing.
		if err := l.closeEach(f, func(other *handle) bool { return other.node == who.node && !other.current() }); err != nil {
			return err
		}
	}
	mayMiss := l.mayMiss(f, who.node)
	h.horizon = l.horizon(who.node, flags)
	err := l.do(f, call{actor: who, kind: "open", flags: flags}, func(c *call) (err error) {
		h.fd, err = unix.Open(f.path(who.node.Dir), flags|unix.O_CLOEXEC, 0)
		c.fd = h.fd
		return err
	})
	if mayMiss && errors.Is(err, unix.ENOENT) {
		return nil
	} else if err != nil {
		return err
	}
	f.handles[slot] = h
	if h.has(unix.O_TRUNC) {
		f.truncate(change{node: who.node, published: time.Now()}, 0)
	}
	return nil
}

func (l *lane) close(h *handle) error {
	// A close frees a lock only some time after it has returned.
	if h.lock != unix.F_UNLCK {
		if err := l.lockOrUnlock(h); err != nil {
			return err
		}
	}
	err := l.on(h, "close", 0, 0, func() (err error) {
		if h.mapping != nil {
			err = unix.Munmap(h.mapping)
		}
		return errors.Join(err, unix.Close(h.fd))
	})
	for slot := range h.file.handles {
		if h.file.handles[slot] == h {
			h.file.handles[slot] = nil
		}
	}
	h.file.publish(h)
	return err
}

// rename gives a file a new name, while it stays open wherever it is.
func (l *lane) rename(f *file) error {
	who, name := l.anyActor(), l.newName()
	mayMiss := l.mayMiss(f, who.node)
	err := l.do(f, call{actor: who, kind: "rename"}, func(*call) error {
		return unix.Rename(f.path(who.node.Dir), filepath.Join(who.node.Dir, f.dir, name))
	})
	if mayMiss && errors.Is(err, unix.ENOENT) {
		return nil
	}
	f.name, f.named = name, change{node: who.node, published: time.Now()}
	return l.once(who.node, err)
}

// replace puts a new file in the old one's place. The next such file often gets the old inode number.
func (l *lane) replace(f *file) error {
	if err := l.closeEach(f, anyHandle); err != nil {
		return err
	}
	who, name, data := l.anyActor(), l.newName(), l.bytes(pick(l, len(f.data), l.random.IntN(f.limit)))
	if l.mayMiss(f, who.node) {
		return nil
	}
	old, path := f.path(who.node.Dir), filepath.Join(who.node.Dir, f.dir, name)
	err := l.do(f, call{actor: who, kind: "create", length: len(data)}, func(*call) error {
		fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o666)
		if err != nil {
			return l.once(who.node, err)
		}
		return errors.Join(writeAll(fd, data, 0), unix.Close(fd))
	})
	if err != nil {
		return err
	}
	// Under a lease the old name could lead to either file, and the model has only one.
	if l.plan.Mode == Lease || l.oneIn(3) {
		err = l.do(f, call{actor: who, kind: "unlink"}, func(*call) error { return unix.Unlink(old) })
		f.name, f.named = name, change{node: who.node, published: time.Now()}
	} else {
		err = l.do(f, call{actor: who, kind: "replace"}, func(*call) error { return unix.Rename(path, old) })
	}
	f.model = model{data: bytes.Clone(data)}
	return l.once(who.node, err)
}
