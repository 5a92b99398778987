package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Format is the version of the layout that this release writes. It reads all up to that.
const Format = 2

const (
	formatName, indexName, packsName = "format", "chunk-index", "chunk-packs"
	formatPrefix                     = "pagemesh disk format "
	// lockPatience outlasts the kernel's closing of a dead worker's descriptors.
	lockPatience = 500 * time.Millisecond
)

// ErrRefused is the cause of every error that only the operator can mend. Nothing has been written.
var ErrRefused = errors.New("cannot use the cache directory")

// Dir is a cache directory that this process has locked.
type Dir struct {
	path string
	fd   int
	// outdated says that the format file names an earlier format.
	outdated bool
	// unrecorded are the holes of an eviction that the index had no room to record, until Sweep has.
	unrecorded atomic.Pointer[[]span]
}

// Claim makes a directory if it is missing, checks that it may be used, and locks it.
func Claim(path string) (*Dir, error) {
	refuse := func(format string, cause error) error {
		return fmt.Errorf("%w %q: "+format, ErrRefused, path, cause)
	}
	err := os.MkdirAll(path, 0o700)
	d := &Dir{path: path}
	if err == nil {
		// The lock ends with the descriptor, which the keeper closes as it becomes the next worker.
		d.fd, err = unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	}
	if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.EEXIST) {
		return nil, refuse("%w; name a directory", unix.ENOTDIR)
	} else if err != nil {
		return nil, err
	}
	if err := d.inspect(); err != nil {
		d.Release()
		if _, failed := errors.AsType[syscall.Errno](err); failed || errors.Is(err, ErrRefused) {
			return nil, err
		}
		return nil, refuse("%w", err)
	}
	return d, nil
}

// inspect returns an Errno if the disk fails, and any other error to refuse.
func (d *Dir) inspect() error {
	if err := d.lock(); err != nil {
		return err
	}
	if err := d.checkFormat(); errors.Is(err, ErrRefused) {
		return err
	}
	var st unix.Stat_t
	if err := unix.Fstat(d.fd, &st); err != nil {
		return err
	}
	if int(st.Uid) != os.Geteuid() {
		return fmt.Errorf("it belongs to user %d, who could read every cached file; give it to root, or name another directory", st.Uid)
	}
	if err := d.checkEntries(); err != nil || st.Mode&0o077 == 0 {
		return err
	}
	if err := unix.Fchmod(d.fd, 0o700); err != nil {
		return err
	}
	return d.checkEntries() // others could write until now
}

func (d *Dir) lock() error {
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(10 * time.Millisecond) {
		if err := unix.Flock(d.fd, unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		} else if time.Now().After(deadline) {
			return errors.New("another agent uses it; give each agent a --cache-dir of its own")
		}
	}
}

// checkEntries keeps the tier from taking over a directory that has another use.
func (d *Dir) checkEntries() error {
	entries, err := os.ReadDir(d.in("."))
	if err != nil {
		return err
	}
	for _, e := range entries {
		info, err := e.Info()
		if err != nil {
			return err
		}
		ours := slices.Contains([]string{formatName, indexName, packsName, "lost+found"}, e.Name())
		if !ours || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || e.Type()&fs.ModeSymlink != 0 {
			return fmt.Errorf("it holds %q, which is no part of a cache; name an empty directory, or a new one", e.Name())
		}
	}
	return nil
}

// in returns the path of an entry. It leads to the directory that was checked, whatever has been renamed since.
func (d *Dir) in(name string) string { return "/proc/self/fd/" + strconv.Itoa(d.fd) + "/" + name }

// checkFormat refuses a newer format. Each open repeats it, since the disk may have failed the last.
func (d *Dir) checkFormat() error {
	version, err := d.format()
	d.outdated = err == nil && version < Format
	if version > Format {
		return fmt.Errorf("%w %q: it has format %d, and this release reads only formats up to %d; upgrade pagemesh, or name another directory", ErrRefused, d.path, version, Format)
	}
	return err
}

// format returns ErrDamaged if the file names none.
func (d *Dir) format() (int, error) {
	file, err := os.Open(d.in(formatName))
	if err != nil {
		return 0, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, 256))
	if err != nil {
		return 0, err
	}
	line, _, _ := strings.Cut(string(text), "\n")
	number, prefixed := strings.CutPrefix(line, formatPrefix)
	version, err := strconv.Atoi(number)
	if !prefixed || err != nil || version < 1 {
		return 0, fmt.Errorf("%w: the file %q names no format", ErrDamaged, formatName)
	}
	return version, nil
}

// prepare makes whatever is missing of an empty cache.
func (d *Dir) prepare() error {
	if err := d.checkFormat(); errors.Is(err, fs.ErrNotExist) {
		if d.has(indexName) || d.has(packsName) {
			return fmt.Errorf("%w: the file %q is missing", ErrDamaged, formatName)
		}
		if err := d.writeFormat(); err != nil {
			return errors.Join(err, d.Wipe())
		}
	} else if err != nil {
		return err
	}
	for _, name := range []string{indexName, packsName} {
		if err := os.Mkdir(d.in(name), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

func (d *Dir) writeFormat() error {
	file, err := os.OpenFile(d.in(formatName), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := unix.Fallocate(int(file.Fd()), punchHole, 0, sector); errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("%w %q: its file system cannot free a part of a file; use ext4, XFS, Btrfs or ZFS", ErrRefused, d.path)
	}
	if _, err := fmt.Fprintf(file, "%s%d\n", formatPrefix, Format); err != nil {
		return err
	}
	return file.Sync()
}

// upgrade precedes each record that format 1 cannot read. Until the first, an earlier release can take the cache back.
func (d *Dir) upgrade() error {
	if !d.outdated {
		return nil
	}
	// One byte changes in place, so a crash leaves either format.
	file, err := os.OpenFile(d.in(formatName), os.O_WRONLY|os.O_SYNC, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte(strconv.Itoa(Format)), int64(len(formatPrefix)))
	err = errors.Join(err, file.Close())
	d.outdated = err != nil
	return err
}

// Wipe removes the cache, which must not be open. If it is cut short, the next Open finds the rest damaged.
func (d *Dir) Wipe() error {
	for _, name := range []string{formatName, indexName, packsName} {
		if err := os.RemoveAll(d.in(name)); err != nil {
			return err
		}
	}
	return nil
}

// has takes an entry that it cannot look at to be there.
func (d *Dir) has(name string) bool {
	_, err := os.Lstat(d.in(name))
	return !errors.Is(err, fs.ErrNotExist)
}

// Gone reports whether the directory, or a part that every cache has, has been removed or replaced.
func (d *Dir) Gone() bool {
	if !d.has(formatName) || !d.has(packsName) || !d.has(indexName+"/CURRENT") {
		return true
	}
	var held, named unix.Stat_t
	err := errors.Join(unix.Fstat(d.fd, &held), unix.Stat(d.path, &named))
	return errors.Is(err, unix.ENOENT) || err == nil && (held.Dev != named.Dev || held.Ino != named.Ino)
}

// ReadOnly reports whether the file system is.
func (d *Dir) ReadOnly() bool { return errors.Is(unix.Access(d.in("."), unix.W_OK), unix.EROFS) }

// free returns the bytes that users other than root may still take.
func (d *Dir) free() (int64, error) {
	var st unix.Statfs_t
	err := unix.Fstatfs(d.fd, &st)
	return int64(st.Bavail) * int64(st.Frsize), err //nolint:unconvert // its type differs by architecture
}

// Release lets another agent have the directory.
func (d *Dir) Release() {
	_ = unix.Flock(d.fd, unix.LOCK_UN) // a child between fork and exec would keep the lock
	_ = unix.Close(d.fd)
}
