package catalog

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	// A directory beyond any of these has no shared listing. Its names are shared one by one.
	MaxEntries      = 16384
	maxListingBytes = 3 << 20
	maxDirSize      = 2 << 20
	// entryBytes is what an Entry takes beside its name, on the wire.
	entryBytes = 120
	// MaxContent is the size of the largest file that travels with its Open.
	MaxContent = 128 << 10
)

// Examiner answers queries from the origin.
type Examiner struct {
	// Settle is how long a file must be unchanged before its bytes are shared.
	Settle time.Duration
	// Listed says that a listing renews the origin's cached attributes of its entries.
	Listed bool
	kind   origin.Kind
}

// In returns the examiner for the directories of a file system.
func (x Examiner) In(kind origin.Kind) Examiner {
	x.kind = kind
	return x
}

// allows reports whether everyone surely has some rights.
func (x Examiner) allows(fd origin.FD, a *origin.Attr, rights uint32) bool {
	return x.kind.ShowsACLs() && fd.Allows(a, rights)
}

func looksSearchable(dir origin.FD, a *origin.Attr) bool {
	public, _ := dir.Public(a)
	return public
}

// attrOf describes a name in a directory on a device, or fd itself for "".
func (x Examiner) attrOf(fd origin.FD, name string, a *origin.Attr, device uint64) Attr {
	attr := attrOf(a, device)
	if !attr.Local && x.kind.LastingHandles() {
		attr.Handle = fd.Handle(name)
	}
	return attr
}

// Examine answers a query about dir. The thread must have the query's credentials.
func (x Examiner) Examine(dir origin.FD, q *Query) (*Answer, *Content, error) {
	e := examination{Examiner: x, dir: dir, Query: q}
	var err error
	switch q.Subject.Topic {
	case Listing:
		err = e.list()
	case Open:
		err = e.open()
	default:
		err = e.inspect()
	}
	if errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM) {
		return &Answer{Direct: true}, nil, nil
	}
	// A copy: a pointer into e would keep the file's bytes for as long as the answer.
	return new(e.answer), e.content, err
}

type examination struct {
	Examiner
	*Query
	dir     origin.FD
	answer  Answer
	content *Content
}

func (e *examination) list() error {
	// Opening "." takes the right to search too, so the listing proves both.
	fd, err := e.dir.Open(".", unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer fd.Close()
	self, err := fd.Stat("", origin.FromServer)
	if err != nil {
		return err
	}
	e.answer.Attr, e.answer.Public = e.attrOf(fd, "", &self, self.Device()), e.allows(fd, &self, unix.R_OK|unix.X_OK)
	e.answer.Searchable = e.answer.Public || looksSearchable(fd, &self)
	e.answer.Direct = self.Size > maxDirSize
	if e.answer.Direct {
		return nil
	}
	freshness := origin.ListedFromServer
	// Without its cached copy, NFS lists anew, and so renews the attributes of the entries.
	if e.Listed && unix.Fadvise(int(fd), 0, 0, unix.FADV_DONTNEED) == nil {
		freshness = origin.Listed
	}
	space := buffer.Get(32 << 10)
	defer space.Release()
	for bytes := 0; len(e.answer.Entries) <= MaxEntries && bytes <= maxListingBytes; {
		batch, err := fd.Entries(space.Bytes())
		if err != nil || len(batch) == 0 {
			e.answer.Entries = slices.Clone(e.answer.Entries) // without the room to grow
			// A name may have been made after the directory was closed to others.
			if now, err := fd.Stat("", origin.Cached); err != nil || now.Version().Ctime != e.answer.Attr.Ctime {
				e.answer.Public, e.answer.Searchable = false, false
			}
			return err
		}
		for _, d := range batch {
			entry := Entry{Name: d.Name, Next: d.Off, Attr: Attr{Inode: d.Ino, Mode: uint16(d.Mode), Local: true}}
			if d.Name != "." && d.Name != ".." {
				freshness := freshness
				if d.Mode == 0 { // it came without attributes, as from a server that refuses READDIRPLUS
					freshness = origin.ListedFromServer
				}
				a, err := fd.Stat(d.Name, origin.Identity)
				if err == nil && a.Device() == self.Device() { // the server of a mount there may be silent
					a, err = fd.Stat(d.Name, freshness)
				}
				if err == nil && a.Ino == d.Ino {
					entry.Attr = e.attrOf(fd, d.Name, &a, self.Device())
				}
			}
			e.answer.Entries, bytes = append(e.answer.Entries, entry), bytes+entryBytes+len(d.Name)
		}
	}
	e.answer.Direct, e.answer.Entries = true, nil
	return nil
}

// inspect answers what needs no open.
func (e *examination) inspect() error {
	s := e.Subject
	// NFS trusts its cached names for as long as it believes the directory to be unchanged.
	self, err := e.dir.Stat("", origin.FromServer)
	if err != nil {
		return err
	}
	fd, a, searchable := e.dir, self, true
	if s.Name != "" {
		searchable = (e.Vet || s.Topic == Stat) && e.allows(e.dir, &self, unix.X_OK)
		e.answer.Searchable = searchable || s.Topic == Stat && looksSearchable(e.dir, &self)
		if fd, err = e.dir.Open(s.Name, unix.O_PATH, 0); errors.Is(err, unix.ENOENT) {
			e.answer.Absent, e.answer.Public = true, searchable
			return nil
		} else if err != nil {
			return err
		}
		defer fd.Close()
		if a, err = fd.Stat("", origin.Identity); err == nil && a.Device() != self.Device() {
			e.answer.Direct = true // the server of that mount may be silent
			return nil
		}
		if a, err = fd.Stat("", origin.ListedFromServer); err != nil {
			return err
		}
	}
	e.answer.Attr, e.answer.Public = e.attrOf(fd, "", &a, self.Device()), searchable
	switch s.Topic {
	case Access:
		e.answer.Public = searchable && e.Vet && e.allows(fd, &a, s.Rights)
		return fd.Access(s.Rights)
	case Link:
		e.answer.Sticky = self.Mode&unix.S_ISVTX != 0
		e.answer.Text, err = fd.Readlink()
	case XAttr:
		err = e.xattr(fd)
		// Who may read an attribute depends on its namespace, and root sees some that others do not.
		e.answer.Public = searchable && e.Vet && e.As.UID != 0 && e.answer.NoXAttr == unsupported && e.allows(fd, &a, unix.R_OK)
	}
	return err
}

func (e *examination) xattr(fd origin.FD) error {
	space := buffer.Get(64 << 10) // the kernel's limit
	defer space.Release()
	n, err := unix.Getxattr(fd.Path(), e.Subject.XAttr, space.Bytes())
	switch {
	case errors.Is(err, unix.ENODATA):
		e.answer.NoXAttr = unset
	case errors.Is(err, unix.EOPNOTSUPP):
		e.answer.NoXAttr = unsupported
	case err != nil:
		return err
	default:
		e.answer.Text = slices.Clone(space.Bytes()[:n])
	}
	return nil
}

func (e *examination) open() error {
	// Opening a device or a FIFO would act on it.
	path, err := e.dir.Open(e.Subject.Name, unix.O_PATH, 0)
	e.answer.Absent = errors.Is(err, unix.ENOENT)
	if e.answer.Absent {
		return nil
	} else if err != nil {
		return err
	}
	defer path.Close()
	self, err := e.dir.Stat("", origin.Identity)
	if err != nil {
		return err
	}
	a, err := path.Stat("", origin.Identity)
	e.answer.Direct = a.Type() != unix.S_IFREG
	if err != nil || e.answer.Direct {
		return err
	}
	fd, err := path.Reopen(unix.O_RDONLY)
	if err != nil {
		return err
	}
	file := origin.NewFile(fd)
	defer file.Drop()
	if rights := e.Subject.Rights; rights != 0 {
		if err := fd.Access(rights); err != nil {
			return err
		}
	}
	if a, err = fd.Stat("", origin.Cached); err != nil {
		return err
	}
	e.answer.Attr = e.attrOf(fd, "", &a, self.Device())
	if e.Vet {
		self, err := e.dir.Stat("", origin.FromServer)
		e.answer.Public = err == nil && e.allows(e.dir, &self, unix.X_OK) && e.allows(fd, &a, unix.R_OK|e.Subject.Rights)
	}
	if v := a.Version(); e.Content && v.Size > 0 && v.Size <= MaxContent && time.Since(time.Unix(0, v.Ctime)) > e.Settle {
		e.content = readAll(file, v)
	}
	return nil
}

// readAll returns nil unless the file has that version after the read too.
func readAll(file *origin.File, v pagemesh.Version) *Content {
	size := int(v.Size)
	space := buffer.Get((size + pagemesh.PageSize - 1) / pagemesh.PageSize * pagemesh.PageSize)
	defer space.Release()
	if n, err := file.ReadAt(space.Bytes(), 0, size, true); err != nil || n != size {
		return nil
	}
	if a, err := file.Stat("", origin.FromServer); err != nil || a.Version() != v {
		return nil
	}
	data := slices.Clone(space.Bytes()[:size])
	return &Content{data, pagemesh.Sums(data)}
}
