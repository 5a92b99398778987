package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
)

const (
	packSize = 16 << 20
	// sector is what chunks are padded to. O_DIRECT needs that, and so does freeing one chunk alone.
	sector    = pagemesh.PageSize
	punchHole = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
)

// place is a position in the packs, as if they were one file. Chunks never move, and no place is used twice.
type place int64

func (p place) pack() uint64  { return uint64(p / packSize) }
func (p place) offset() int64 { return int64(p % packSize) }

// span is whole sectors of one pack.
type span struct {
	place  place
	length int
}

func (s span) end() place { return s.place + place(s.length) }

// precedes reports whether one call can reach s and then next.
func (s span) precedes(next span) bool {
	return s.end() == next.place && s.place.pack() == next.place.pack()
}

func padded(length int) int { return (length + sector - 1) / sector * sector }

func joinSpans(spans []span) (joined []span) {
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.place, b.place) })
	for _, s := range spans {
		if last := len(joined) - 1; last >= 0 && joined[last].precedes(s) {
			joined[last].length += s.length
		} else {
			joined = append(joined, s)
		}
	}
	return joined
}

func (d *Dir) pack(n uint64) string { return d.in(fmt.Sprintf("%s/%010x", packsName, n)) }

// inPack opens a pack past the page cache, or else empties that afterwards.
func (d *Dir) inPack(p place, flags int, do func(fd int) error) error {
	flags |= unix.O_CLOEXEC
	fd, err := unix.Open(d.pack(p.pack()), flags|unix.O_DIRECT, 0o600)
	if err == nil {
		err = do(fd)
		_ = unix.Close(fd)
	}
	if !errors.Is(err, unix.EINVAL) {
		return err
	}
	if fd, err = unix.Open(d.pack(p.pack()), flags|unix.O_DSYNC, 0o600); err != nil {
		return err
	}
	err = do(fd)
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) // only advice
	_ = unix.Close(fd)
	return err
}

// readPack returns the bytes that it has read. The buffer must be aligned.
func (d *Dir) readPack(p place, into []byte) (n int, err error) {
	err = d.inPack(p, unix.O_RDONLY, func(fd int) (err error) {
		for n, err = 0, unix.EINTR; errors.Is(err, unix.EINTR); {
			n, err = unix.Pread(fd, into, p.offset())
		}
		return err
	})
	return max(n, 0), err
}

func (d *Dir) writePack(p place, data []byte) error {
	err := d.inPack(p, unix.O_WRONLY|unix.O_CREAT, func(fd int) error {
		for done := 0; done < len(data); {
			n, err := unix.Pwrite(fd, data[done:], p.offset()+int64(done))
			if err != nil && !errors.Is(err, unix.EINTR) {
				return err
			}
			done += max(n, 0)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("write a pack: %w", err)
	}
	return nil
}

// punch gives a span back to the file system. A span of a whole pack removes it.
func (d *Dir) punch(s span) (err error) {
	if s.length == packSize {
		err = unix.Unlink(d.pack(s.place.pack()))
	} else {
		err = d.inPack(s.place, unix.O_WRONLY, func(fd int) error {
			var st unix.Statfs_t
			if err := unix.Fstatfs(fd, &st); err == nil {
				s = d.widen(s, int(st.Bsize))
			}
			return unix.Fallocate(fd, punchHole, s.place.offset(), int64(s.length))
		})
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("free a part of a pack: %w", err)
	}
	return nil
}

// widen takes a hole to the edges of the file system's blocks, where all up to there reads as zeros. Only whole
// blocks are freed, and they are larger than a sector on ZFS, and on tmpfs or Btrfs under a kernel with larger pages.
func (d *Dir) widen(s span, block int) span {
	if block <= sector || block > buffer.Max || packSize%block != 0 {
		return s
	}
	blank := func(from place, length int) bool {
		if length == 0 {
			return false
		}
		into := buffer.Get(length)
		defer into.Release()
		n, err := d.readPack(from, into.Bytes())
		return err == nil && isZero(into.Bytes()[:n])
	}
	if before := int(s.place.offset()) % block; blank(s.place-place(before), before) {
		s = span{s.place - place(before), s.length + before}
	}
	if after := (block - int(s.end().offset())%block) % block; blank(s.end(), after) {
		s.length += after
	}
	return s
}

// Sweep frees what a crash has left behind: chunks that were written but never
// named, or freed but never punched, and the reverse. It must precede the first change.
func (s *Store) Sweep() error {
	for _, hole := range s.ledger.holes {
		if err := s.dir.punch(hole); err != nil {
			return err
		}
	}
	entries, err := os.ReadDir(s.dir.in(packsName))
	if err != nil {
		return err
	}
	head, swept := s.ledger.head, 0
	for _, e := range entries {
		n, err := strconv.ParseUint(e.Name(), 16, 64)
		if err != nil {
			continue
		}
		listed, err := s.index.get(numbered(packs, n))
		if err != nil {
			return err
		}
		if listed == nil {
			err, swept = os.Remove(s.dir.pack(n)), swept+1
		} else if n == head.pack() {
			if info, unknown := e.Info(); unknown == nil && info.Size() > head.offset() {
				err, swept = os.Truncate(s.dir.pack(n), head.offset()), swept+1
			}
		}
		if err != nil {
			return err
		}
	}
	if swept > 0 {
		s.Log.Info("removed chunks that no recipe names, which an unfinished write had left in the disk tier", "packs", swept)
	}
	return s.recordEvictions()
}
