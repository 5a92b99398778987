// Package catalog caches and shares what the origin says of names, attributes
// and rights, for the modes that allow it.
//
// Every answer is about one directory, and is the origin's answer to one user.
// Others get it only if the modes and ACLs show that everyone would.
//
// Each directory has a tree of nodes, whose root alone asks the origin. A node
// asks its parent, and so subscribes to the directory. News of a change goes
// to the root, and from there down the subscriptions.
package catalog

import (
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// Topic is what a query asks.
type Topic uint8

// The topics. Their numbers are part of the protocol between nodes.
const (
	// Listing gives the Entries of the directory, and the Attr of itself.
	Listing Topic = iota + 1
	// Stat gives a name's Attr.
	Stat
	// Open says that the user may open a name for reading, and has the Rights too.
	Open
	// Access says that the user has the Rights to a name.
	Access
	// Link gives a symlink's target as Text.
	Link
	// XAttr gives an extended attribute as Text.
	XAttr
)

// Subject is a query without its directory and its user.
type Subject struct {
	Topic Topic `cbor:"1,keyasint"`
	// Name is empty for the directory itself.
	Name   string `cbor:"2,keyasint,omitempty"`
	Rights uint32 `cbor:"3,keyasint,omitempty"`
	XAttr  string `cbor:"4,keyasint,omitempty"`
}

// Terms say which answers a mode takes.
type Terms struct {
	// Frozen answers last until a refresh. Others last for the Lease, or until news of a change.
	Frozen bool
	Lease  time.Duration
}

// Query is a question about a directory, or a name in it.
type Query struct {
	Export pagemesh.Export `cbor:"1,keyasint"`
	Dir    pagemesh.File   `cbor:"2,keyasint"`
	// Path leads from the export's root to Dir.
	Path    string       `cbor:"3,keyasint,omitempty"`
	Subject Subject      `cbor:"4,keyasint"`
	As      *origin.Cred `cbor:"5,keyasint"`
	// Content asks for a small file's bytes along with an Open.
	Content bool `cbor:"6,keyasint,omitempty"`
	// Vet asks whether the answer is Public even where that costs the server a call.
	Vet bool `cbor:"7,keyasint,omitempty"`
}

const maxPath, maxName, maxGroups, maxText = 64 << 10, 1024, 1 << 16, 64 << 10

// valid refuses what could lead out of the directory, or take much memory.
func (q *Query) valid() bool {
	s := q.Subject
	return q.As != nil && len(q.As.Groups) <= maxGroups && s.Topic >= Listing && s.Topic <= XAttr &&
		len(q.Path) <= maxPath && len(s.Name) <= maxName && len(s.XAttr) <= maxName &&
		s.Name != "." && s.Name != ".." && !strings.Contains(s.Name, "/")
}

// Answer does not change once it has been given.
type Answer struct {
	// Direct says that nothing can be shared: the call must go to the origin. Every refusal is such.
	Direct bool `cbor:"1,keyasint,omitempty"`
	// Public says that every user would get this answer.
	Public bool `cbor:"2,keyasint,omitempty"`
	// Absent says that the name does not exist.
	Absent bool   `cbor:"3,keyasint,omitempty"`
	Attr   Attr   `cbor:"4,keyasint"`
	Text   []byte `cbor:"5,keyasint,omitempty"`
	// NoXAttr is why there is no Text.
	NoXAttr NoXAttr `cbor:"6,keyasint,omitempty"`
	// Entries are in the origin's order.
	Entries []Entry `cbor:"7,keyasint,omitempty"`
	// Sticky says that the directory of a Link has that bit.
	Sticky bool `cbor:"8,keyasint,omitempty"`
	// Searchable says that the kernel may let all users through the directory's entries. See origin.FD.Public.
	Searchable bool `cbor:"9,keyasint,omitempty"`

	byName []int32 // indexes into Entries
}

// fits reports whether an Examiner could have given this answer to a query.
func (a *Answer) fits(q *Query) bool {
	switch topic := q.Subject.Topic; {
	case len(a.Text) > maxText || len(a.Entries) > MaxEntries || len(a.Entries) > 0 && (a.Direct || topic != Listing):
		return false
	case a.Direct:
		return true
	case topic != Listing:
		return a.Absent || a.Attr.valid()
	}
	return !a.Absent && a.Attr.Inode == q.Dir.Inode && a.Attr.Mode&unix.S_IFMT == unix.S_IFDIR && a.Attr.valid() &&
		!slices.ContainsFunc(a.Entries, func(e Entry) bool {
			return e.Name == "" || len(e.Name) > maxName || strings.ContainsAny(e.Name, "/\x00") || !e.Attr.valid()
		})
}

// NoXAttr stands for an errno, whose number differs between architectures.
type NoXAttr uint8

const (
	unset NoXAttr = iota + 1
	unsupported
)

// Err returns nil if there is an attribute.
func (n NoXAttr) Err() error {
	switch n {
	case 0:
		return nil
	case unset:
		return unix.ENODATA
	}
	return unix.EOPNOTSUPP
}

// Entry is one name of a listing.
type Entry struct {
	Name string `cbor:"1,keyasint"`
	// Next is the server's cookie for the entry that follows.
	Next uint64 `cbor:"2,keyasint"`
	Attr Attr   `cbor:"3,keyasint"`
}

// Content is all of a small file, whose version the server showed both before and after it was read.
type Content struct {
	Data []byte         `cbor:"1,keyasint"`
	Sums []pagemesh.Sum `cbor:"2,keyasint"`
}

// Attr is origin.Attr without what differs by node.
type Attr struct {
	Inode   uint64 `cbor:"1,keyasint,omitempty"`
	Size    uint64 `cbor:"2,keyasint,omitempty"`
	Blocks  uint64 `cbor:"3,keyasint,omitempty"`
	Atime   int64  `cbor:"4,keyasint,omitempty"`
	Mtime   int64  `cbor:"5,keyasint,omitempty"`
	Ctime   int64  `cbor:"6,keyasint,omitempty"`
	Links   uint32 `cbor:"7,keyasint,omitempty"`
	UID     uint32 `cbor:"8,keyasint,omitempty"`
	GID     uint32 `cbor:"9,keyasint,omitempty"`
	Blksize uint32 `cbor:"10,keyasint,omitempty"`
	Mode    uint16 `cbor:"11,keyasint,omitempty"`
	// Local says that each node must look for itself, as at a mount point. Then only Inode and the type hold.
	Local bool `cbor:"12,keyasint,omitempty"`
	// Handle is 0 where it is not known.
	Handle pagemesh.Handle `cbor:"13,keyasint,omitempty"`
}

func attrOf(a *origin.Attr, device uint64) Attr {
	// Nanoseconds reach from 1678 to 2262.
	far := func(t unix.StatxTimestamp) bool { return t.Sec < -9e9 || t.Sec > 9e9 }
	v, kind := a.Version(), a.Type()
	return Attr{
		Inode: a.Ino, Size: a.Size, Blocks: a.Blocks, Atime: a.Atime.Sec*1e9 + int64(a.Atime.Nsec), Mtime: v.Mtime, Ctime: v.Ctime,
		Links: a.Nlink, UID: a.Uid, GID: a.Gid, Blksize: a.Blksize, Mode: a.Mode,
		Local: a.Device() != device || a.Attributes&unix.STATX_ATTR_AUTOMOUNT != 0 || far(a.Atime) || far(a.Mtime) || far(a.Ctime) ||
			kind != unix.S_IFREG && kind != unix.S_IFDIR && kind != unix.S_IFLNK,
	}
}

func (a Attr) valid() bool {
	kind := a.Mode & unix.S_IFMT
	return a.Local || a.Size <= math.MaxInt64 && (kind == unix.S_IFREG || kind == unix.S_IFDIR || kind == unix.S_IFLNK)
}

// On returns the attributes as this node would see them on a device.
func (a Attr) On(device uint64) origin.Attr {
	stamp := func(ns int64) unix.StatxTimestamp {
		t := time.Unix(0, ns)
		return unix.StatxTimestamp{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())}
	}
	return origin.Attr{Statx_t: unix.Statx_t{
		Ino: a.Inode, Size: a.Size, Blocks: a.Blocks, Blksize: a.Blksize, Nlink: a.Links, Uid: a.UID, Gid: a.GID, Mode: a.Mode,
		Atime: stamp(a.Atime), Mtime: stamp(a.Mtime), Ctime: stamp(a.Ctime), Dev_major: unix.Major(device), Dev_minor: unix.Minor(device),
	}}
}

// Version returns that of a regular file.
func (a Attr) Version() pagemesh.Version {
	return pagemesh.Version{Size: int64(a.Size), Mtime: a.Mtime, Ctime: a.Ctime}
}

// Same reports whether both are one state of one file.
func (a Attr) Same(b Attr) bool {
	return a.Inode == b.Inode && a.Handle.Matches(b.Handle) && a.Version() == b.Version() && a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID
}

func (a *Answer) index() {
	a.byName = make([]int32, len(a.Entries))
	for i := range a.byName {
		a.byName[i] = int32(i)
	}
	slices.SortFunc(a.byName, func(i, j int32) int { return strings.Compare(a.Entries[i].Name, a.Entries[j].Name) })
}

// Find returns a name's place in the order of names.
func (a *Answer) Find(name string) (rank int, found bool) {
	return slices.BinarySearchFunc(a.byName, name, func(i int32, name string) int { return strings.Compare(a.Entries[i].Name, name) })
}

// Ranked returns the index in Entries of the entry with a place in the order of names.
func (a *Answer) Ranked(rank int) int { return int(a.byName[rank]) }

// request is a message between nodes. It has a Query, a Notice or a Comparison.
type request struct {
	Query *Query `cbor:"1,keyasint,omitempty"`
	// MaxAge bounds the time since the origin was asked. Nodes compare no clocks.
	MaxAge time.Duration `cbor:"2,keyasint,omitempty"`
	Frozen bool          `cbor:"3,keyasint,omitempty"`
	// Rank is the asker's place in the tree. It waits only for a lower one, so waits form no cycle.
	Rank   int     `cbor:"4,keyasint,omitempty"`
	Notice *notice `cbor:"5,keyasint,omitempty"`
	// Comparison is answered with another.
	Comparison *comparison `cbor:"6,keyasint,omitempty"`
}

// reply has no Answer if the asker must get its own. It is subscribed all the same.
type reply struct {
	Answer  *Answer       `cbor:"1,keyasint,omitempty"`
	Age     time.Duration `cbor:"2,keyasint,omitempty"`
	Content *Content      `cbor:"3,keyasint,omitempty"`
}

// fits reports whether the reply is one to a query, and no older than was asked for.
func (r *reply) fits(q *Query, maxAge time.Duration) bool {
	return r.Answer == nil || r.Age >= 0 && r.Age <= maxAge && r.Answer.fits(q)
}

// notice is news of directories of one export.
type notice struct {
	Export pagemesh.Export `cbor:"1,keyasint"`
	Dirs   []pagemesh.File `cbor:"2,keyasint"`
	// Lapsed says that nothing has changed, but that the subscription has ended.
	Lapsed bool `cbor:"3,keyasint,omitempty"`
}
