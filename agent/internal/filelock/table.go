// Package filelock takes programs' fcntl and flock locks at the origin.
//
// The agent is a single process, so each owner of fcntl locks needs an open file
// description of its own there. A flock lock belongs to the open file itself.
package filelock

import (
	"cmp"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/shard"
)

// Owner is the kernel's name for a process, or for an open file, that takes fcntl locks.
type Owner uint64

// holder holds one owner's fcntl locks on one file.
type holder struct {
	record
	ref  ledger.Ref
	open *openfile.File // through which the owner first locked
	at   *origin.File
	// ending says that its locks are being freed.
	ending bool
}

// record is what the next worker resumes a holder from.
type record struct {
	Open  openfile.ID `cbor:"1,keyasint"`
	Owner Owner       `cbor:"2,keyasint"`
	FD    ledger.FD   `cbor:"3,keyasint"`
	// Duplicate says that FD is one of the open's own descriptor.
	Duplicate bool   `cbor:"4,keyasint,omitempty"`
	Process   uint32 `cbor:"5,keyasint,omitempty"`
}

func (record) Kind() ledger.Kind { return ledger.KindLockOwner }

// Table is one mount's locks.
type Table struct {
	files   *openfile.Table
	ledger  *ledger.Ledger
	holders shard.Table[inode.ID, holders]
	waiters waiters
}

// holders has those of some inodes. The origin is not called under its lock.
type holders = map[*inode.Inode][]*holder

// part is a locked part of the table.
type part struct{ *shard.Part[holders] }

// New returns the table, with the locks that the ledger holds.
func New(files *openfile.Table) (*Table, error) {
	t := &Table{files: files, ledger: files.Inodes.Ledger, waiters: waiters{gate: origin.NewGate(maxWaiters), byUser: map[uint32]int{}}}
	for each := range t.holders.All() {
		*each = holders{}
	}
	return t, ledger.Each(t.ledger, t.resume)
}

func (t *Table) resume(ref ledger.Ref, r record) {
	if open, err := t.files.Get(uint64(r.Open)); err == nil {
		if fd, survived := t.ledger.Claim(r.FD); survived {
			s := t.lock(open.Inode)
			defer s.Unlock()
			s.add(&holder{record: r, ref: ref, open: open, at: t.files.Charge(origin.FD(fd), open.Who)})
			return
		}
	}
	t.ledger.Delete(ref)
	t.files.LockLost(r.Open)
}

// Close frees what is left when the mount is gone, and no request is being served.
func (t *Table) Close() {
	for each := range t.holders.All() {
		for _, ofInode := range *each {
			for _, h := range ofInode {
				t.ledger.Delete(h.ref)
				h.at.Drop()
			}
		}
	}
}

func (t *Table) lock(n *inode.Inode) part { return part{t.holders.Lock(n.ID)} }

func (s part) add(h *holder) {
	n := h.open.Inode
	s.Value[n] = append(s.Value[n], h)
	n.KeepOpen() // the open's release must have a descriptor to end the locks with
}

// find returns the first chosen holder, or nil.
func (s part) find(n *inode.Inode, chosen func(*holder) bool) *holder {
	if i := slices.IndexFunc(s.Value[n], chosen); i >= 0 {
		return s.Value[n][i]
	}
	return nil
}

func ownedBy(owner Owner) func(*holder) bool {
	return func(h *holder) bool { return h.Owner == owner && !h.ending }
}

func takenThrough(open *openfile.File) func(*holder) bool {
	return func(h *holder) bool { return h.open == open && !h.ending }
}

// Holds reports whether an owner may have fcntl locks on a file.
func (t *Table) Holds(n *inode.Inode, owner Owner) bool {
	s := t.lock(n)
	defer s.Unlock()
	return s.find(n, ownedBy(owner)) != nil
}

// EndWith reports whether an open's release may free a lock.
func (t *Table) EndWith(open *openfile.File) bool {
	s := t.lock(open.Inode)
	defer s.Unlock()
	return s.find(open.Inode, takenThrough(open)) != nil || open.Unshared()
}

// ForWrites returns the description that holds an open's fcntl locks, or else its own, which
// the caller must drop. If the server takes a lock away, NFS fails the writes through that one alone.
func (t *Table) ForWrites(open openfile.Held) *origin.File {
	s := t.lock(open.Inode)
	defer s.Unlock()
	at := open.At
	for _, h := range s.Value[open.Inode] {
		if takenThrough(open.File)(h) && !h.Duplicate {
			at = h.at
		}
	}
	at.Hold()
	return at
}

// descriptor returns the one for an owner's locks, which the caller must drop.
func (t *Table) descriptor(open openfile.Held, r Request) (*origin.Descriptor, error) {
	s := t.lock(open.Inode)
	if h := s.find(open.Inode, ownedBy(r.Owner)); h != nil {
		defer s.Unlock()
		h.Process = cmp.Or(r.Process, h.Process) // the kernel names none when it only asks
		return h.at.Hold(), nil
	}
	s.Unlock()

	h := &holder{record: record{Open: open.ID, Owner: r.Owner, Process: r.Process}, open: open.File}
	if err := t.openFor(h, open); err != nil {
		return nil, err
	}
	defer h.at.Drop() // after the lock is free: it may be the last use
	s.Lock()
	defer s.Unlock()
	if first := s.find(open.Inode, ownedBy(r.Owner)); first != nil { // another of the owner's threads
		return first.at.Hold(), nil
	}
	if open.Released() || h.Duplicate && s.find(open.Inode, func(other *holder) bool { return other.open == h.open && other.Duplicate }) != nil {
		return nil, unix.ENOLCK
	}
	var err error
	h.FD = t.ledger.Keep(int(h.at.FD))
	if h.ref, err = ledger.Put(t.ledger, h.record, [4]uint64{}); err != nil {
		return nil, err
	}
	s.add(h)
	h.at.Hold() // the table's
	return h.at.Hold(), nil
}

// openFor gives a holder its file description.
func (t *Table) openFor(h *holder, open openfile.Held) (err error) {
	if t.files.Afford(open.Who.UID) != nil {
		return unix.ENOLCK
	}
	// The owner may go on to take the other kind of lock through another open.
	for _, mode := range slices.Compact([]int{unix.O_RDWR, open.Flags & unix.O_ACCMODE}) {
		if h.at, err = open.Reopen(mode); err == nil {
			return nil
		}
	}
	// The opener has lost the right to open the file. One owner can still use the open itself.
	own, err := open.Unshare()
	if err != nil {
		return err
	}
	defer own.Drop()
	duplicate, err := unix.Dup(int(own.FD))
	if err == nil {
		h.at, h.Duplicate = t.files.Charge(origin.FD(duplicate), open.Who), true
	}
	return err
}

// DropOwner frees an owner's fcntl locks on a file, as any close does. It calls the origin.
func (t *Table) DropOwner(n *inode.Inode, owner Owner) { t.drop(n, ownedBy(owner)) }

// DropOpen frees the fcntl locks that are left at an open's release, which belong to the open file itself.
func (t *Table) DropOpen(open *openfile.File) { t.drop(open.Inode, takenThrough(open)) }

func (t *Table) drop(n *inode.Inode, chosen func(*holder) bool) {
	s := t.lock(n)
	defer s.Unlock()
	for h := s.find(n, chosen); h != nil; h = s.find(n, chosen) {
		h.ending = true
		s.Unlock()
		// Closing would not end the locks of a duplicate. If this fails, it is the next best thing.
		_ = unix.FcntlFlock(uintptr(h.at.FD), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
		t.ledger.Delete(h.ref)
		h.at.Drop()
		s.Lock()
		s.Value[n] = slices.DeleteFunc(s.Value[n], func(other *holder) bool { return other == h })
		if len(s.Value[n]) == 0 {
			delete(s.Value, n)
		}
	}
}
