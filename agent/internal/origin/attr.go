package origin

import (
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

// Attr is a file's attributes at the origin.
type Attr struct{ unix.Statx_t }

// Freshness says how hard Stat tries. Whatever it is, all fields are filled.
type Freshness struct{ flags, mask int }

var (
	// Cached trusts the origin's attribute cache. It does not insist on the
	// atime, which would send NFS to the server after every read.
	Cached = Freshness{mask: unix.STATX_BASIC_STATS &^ unix.STATX_ATIME}
	// Whole is what stat does.
	Whole = Freshness{mask: unix.STATX_BASIC_STATS}
	// SizeOnly does not insist on the times, for which NFS would first send all pending writes.
	SizeOnly = Freshness{mask: unix.STATX_TYPE | unix.STATX_INO | unix.STATX_SIZE}
	// Identity never asks the server, and triggers no automount. It is for the type, the inode number and the mount.
	Identity = Freshness{flags: unix.AT_STATX_DONT_SYNC | unix.AT_NO_AUTOMOUNT, mask: unix.STATX_TYPE | unix.STATX_INO | unix.STATX_MNT_ID}
	// Remembered is what the origin's client believes now, however old that is.
	Remembered = Freshness{flags: Identity.flags, mask: Cached.mask}
	// Listed is Cached, but triggers no automount.
	Listed = Freshness{flags: unix.AT_NO_AUTOMOUNT, mask: Cached.mask}
	// FromServer passes the origin's attribute cache.
	FromServer = Freshness{flags: unix.AT_STATX_FORCE_SYNC, mask: Cached.mask}
	// ListedFromServer is both.
	ListedFromServer = Listed.Forced()
)

// Forced returns a Freshness that passes the origin's attribute cache.
func (f Freshness) Forced() Freshness {
	f.flags |= unix.AT_STATX_FORCE_SYNC
	return f
}

// Stat returns the attributes of a name in a directory, or of fd itself for "".
func (fd FD) Stat(name string, f Freshness) (a Attr, err error) {
	err = Retry(func() error {
		return unix.Statx(int(fd), name, f.flags|unix.AT_SYMLINK_NOFOLLOW|unix.AT_EMPTY_PATH, f.mask, &a.Statx_t)
	})
	return a, err
}

// Statfs returns what the server says of the file system that fd is in.
func (fd FD) Statfs() (s unix.Statfs_t, err error) {
	err = Retry(func() error { return unix.Fstatfs(int(fd), &s) })
	return s, err
}

// Type returns the S_IFMT bits of the mode.
func (a *Attr) Type() uint16 { return a.Mode & unix.S_IFMT }

// Device returns the number of the file system that the file is in.
func (a *Attr) Device() uint64 { return unix.Mkdev(a.Dev_major, a.Dev_minor) }

// Version returns the version of a regular file.
func (a *Attr) Version() pagemesh.Version {
	return pagemesh.Version{Size: int64(a.Size), Mtime: nanoseconds(a.Mtime), Ctime: nanoseconds(a.Ctime)}
}

func nanoseconds(t unix.StatxTimestamp) int64 { return t.Sec*1e9 + int64(t.Nsec) }
