// Package nfs3 speaks NFS version 3 (RFC 1813) to a server, with any number of
// calls in flight on one TCP connection. It keeps no cache.
package nfs3

import "syscall"

// MaxIO is the size of the largest read or write.
const MaxIO = 1 << 20

// A Handle is the server's opaque name for a file.
type Handle string

// A Name is an entry of a directory.
type Name struct {
	Dir  Handle
	Base string
}

// Credentials are whom a call is made as (AUTH_SYS).
type Credentials struct {
	UID, GID uint32
	Groups   []uint32
}

// A Time is a timestamp of the server.
type Time struct{ Sec, Nsec uint32 }

// Attr holds a file's attributes. Mode includes the file's type, as in stat.
type Attr struct {
	Mode, Nlink, UID, GID uint32
	Size, Used, Inode     uint64
	Atime, Mtime, Ctime   Time
}

// A File is what a lookup finds.
type File struct {
	Handle Handle
	Attr   Attr
}

// A Timestamp sets a time to At, or to the server's clock if Now is true.
type Timestamp struct {
	Now bool
	At  Time
}

// A Change lists attributes to set. Those that are nil stay as they are.
type Change struct {
	Mode, UID, GID *uint32
	Size           *uint64
	Atime, Mtime   *Timestamp
}

// Rights is a set of things that a caller may do to a file.
type Rights uint32

// The rights that an open needs.
const (
	MayRead    Rights = 0x01
	MayModify  Rights = 0x04
	MayExecute Rights = 0x20
)

// A Verifier changes when the server may have lost uncommitted writes.
type Verifier uint64

var fileTypes = map[uint32]uint32{
	1: syscall.S_IFREG, 2: syscall.S_IFDIR, 3: syscall.S_IFBLK, 4: syscall.S_IFCHR,
	5: syscall.S_IFLNK, 6: syscall.S_IFSOCK, 7: syscall.S_IFIFO,
}

func (d *decoder) time() Time { return Time{d.u32(), d.u32()} }

func (d *decoder) attr() Attr {
	a := Attr{Mode: fileTypes[d.u32()] | d.u32()&0o7777, Nlink: d.u32(), UID: d.u32(), GID: d.u32(), Size: d.u64(), Used: d.u64()}
	d.take(16) // device numbers and file system
	a.Inode, a.Atime, a.Mtime, a.Ctime = d.u64(), d.time(), d.time(), d.time()
	return a
}

// optionalAttr reads attributes that the server is free to leave out.
func (d *decoder) optionalAttr() (Attr, bool) {
	if !d.flag() {
		return Attr{}, false
	}
	return d.attr(), true
}

// attrAfterChange reads the attributes from before and after a change, and returns the latter.
func (d *decoder) attrAfterChange() (Attr, bool) {
	if d.flag() {
		d.take(24)
	}
	return d.optionalAttr()
}

func (e encoder) change(c Change) encoder {
	for _, v := range []*uint32{c.Mode, c.UID, c.GID} {
		e = e.flag(v != nil)
		if v != nil {
			e = e.u32(*v)
		}
	}
	e = e.flag(c.Size != nil)
	if c.Size != nil {
		e = e.u64(*c.Size)
	}
	const keep, serverTime, clientTime = 0, 1, 2
	for _, t := range []*Timestamp{c.Atime, c.Mtime} {
		switch {
		case t == nil:
			e = e.u32(keep)
		case t.Now:
			e = e.u32(serverTime)
		default:
			e = e.u32(clientTime).u32(t.At.Sec).u32(t.At.Nsec)
		}
	}
	return e
}

// Statuses up to EMLINK have Linux's numbers; these do not.
var statusErrnos = map[uint32]syscall.Errno{
	63: syscall.ENAMETOOLONG, 66: syscall.ENOTEMPTY, 69: syscall.EDQUOT, 70: syscall.ESTALE,
	10001: syscall.ESTALE, 10003: syscall.EINVAL, 10004: syscall.ENOTSUP,
}

func errnoOf(status uint32) syscall.Errno {
	if status <= uint32(syscall.EMLINK) {
		return syscall.Errno(status)
	}
	if errno, ok := statusErrnos[status]; ok {
		return errno
	}
	return syscall.EIO
}
