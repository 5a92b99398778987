package openfile

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// One process has the descriptors for all of a node's jobs. So a user's opens of one
// file for reading share a descriptor, and when they run short it is reclaimed: the
// opens become deferred ones, and open the file again when they need it.

// reclaimBatch is how many descriptors are reclaimed at once.
const reclaimBatch = 64

// ErrUserLimit is the error of an open by a user who has had a fair share of the descriptors.
var ErrUserLimit = fmt.Errorf("a user has too many files open: %w", unix.EMFILE)

// allows returns nil if a user may have one more descriptor. A quarter is for directories, peers and calls in progress.
func (t *Table) allows(uid uint32) error { return t.Budget.Allows(uid, origin.Limit()*3/4-64) }

// Afford returns nil once a user may have one more descriptor.
func (t *Table) Afford(uid uint32) error {
	err := t.allows(uid)
	for err != nil && (t.reclaimAnywhere(func(user uint32) bool { return user == uid }) || t.reclaimAnywhere(anyUser)) {
		err = t.allows(uid)
	}
	if !errors.Is(err, unix.EMFILE) {
		return err
	}
	t.warnLimit.Do(func() {
		t.log.Warn("a user has as many files open as are left for all others; further opens fail with EMFILE",
			"uid", uid, "limit", origin.Limit(), "cure", "raise LimitNOFILE")
	})
	return ErrUserLimit
}

// Charge wraps a descriptor, and counts it as a user's.
func (t *Table) Charge(fd origin.FD, who *origin.Cred) *origin.File {
	at := origin.NewFile(fd)
	t.Budget.Charge(at.Descriptor, who.UID)
	return at
}

// install gives a new or deferred open a descriptor: fd, or one that it can share. It takes over fd, also if it fails.
func (f *File) install(fd origin.FD) error {
	if done, err := f.setDescriptor(nil); done {
		fd.Close()
		return err
	}
	// The program of a deferred open has been told that the file is open, so no limit of ours refuses it.
	if err := f.table.Afford(f.Who.UID); err != nil && f.opens == nil {
		fd.Close()
		return err
	}
	at := f.table.Charge(fd, f.Who)
	defer at.Drop()
	_, err := f.setDescriptor(at)
	return err
}

// setDescriptor is not done if it has no descriptor, and finds none to share.
func (f *File) setDescriptor(at *origin.File) (done bool, _ error) {
	if at == nil && opensOf(f.Inode).Opener() == nil {
		return false, nil
	}
	o := lockOpens(f.Inode)
	defer o.unlock()
	listed := f.opens != nil
	if listed && (o != f.opens || f.at != nil || f.ref == 0) {
		return true, nil // another call was first, or the release
	}
	if i := slices.IndexFunc(o.files, f.mayShare); i >= 0 {
		at = o.files[i].at
	} else if at == nil {
		return false, nil
	}
	if err := f.recordDescriptor(at); err != nil {
		return true, err
	}
	if listed {
		f.table.deferred.Add(-1)
	} else {
		f.list(o)
	}
	return true, nil
}

// mayShare needs the opens' lock held.
func (f *File) mayShare(other *File) bool {
	// Where inode numbers prove nothing, the other's descriptor may be that of a file which has been replaced.
	return other.at != nil && f.shares && other.shares && f.Flags == other.Flags && f.Who.Equal(other.Who) && f.Inode.FileSystem.Kind.Unsound() == nil
}

// Unshare gives an open a file description of its own, as a lock needs. The caller must drop it.
func (h Held) Unshare() (*origin.File, error) {
	o := h.opens
	var own *origin.File
	o.mu.Lock()
	if h.shares && slices.ContainsFunc(o.files, func(other *File) bool { return other != h.File && other.at == h.At }) {
		o.mu.Unlock()
		var err error
		if own, err = h.Reopen(h.Flags); err != nil {
			return nil, unix.ENOLCK
		}
		defer own.Drop()
		o.mu.Lock()
	}
	defer o.mu.Unlock()
	if h.ref == 0 {
		return nil, unix.ENOLCK
	}
	if own != nil && h.shares {
		if err := h.recordDescriptor(own); err != nil {
			return nil, err
		}
		h.At.Drop() // the open's hold; the caller's keeps it open
	}
	h.shares = false
	h.table.ledger.Words(h.ref)[wordUnshared].Store(1)
	h.at.Hold()
	return h.at, nil
}

// Reopen returns another file description at the opener's expense. The thread must be the opener's.
func (h Held) Reopen(flags int) (*origin.File, error) {
	if err := h.table.Afford(h.Who.UID); err != nil {
		return nil, err
	}
	fd, err := h.At.Reopen(flags)
	if err != nil {
		return nil, err
	}
	return h.table.Charge(fd, h.Who), nil
}

// Unshared reports whether the open's own descriptor may hold a lock.
func (f *File) Unshared() bool { return f.word(wordUnshared) != 0 }

// Relieve frees what descriptors it can, after the process has run out of them.
func (t *Table) Relieve() {
	t.Inodes.CloseDirectories()
	for t.reclaimAnywhere(anyUser) && t.allows(0) != nil {
	}
}

func anyUser(uint32) bool { return true }

// reclaimAnywhere reclaims some of the chosen users' descriptors in any of the worker's mounts, and reports whether it has.
func (t *Table) reclaimAnywhere(chosen func(uid uint32) bool) bool {
	return slices.ContainsFunc(t.Tables(), func(each *Table) bool {
		freed := 0
		for _, f := range each.files.All() {
			if freed == reclaimBatch {
				break
			}
			if chosen(f.Who.UID) && f.reclaim() {
				freed++
			}
		}
		return freed > 0
	})
}

// reclaim defers all opens that share this one's descriptor, unless they need it.
func (f *File) reclaim() (freed bool) {
	if f.Flags != unix.O_RDONLY {
		return false
	}
	version := f.Pages.Version()
	var drop []*origin.File
	f.opens.mu.Lock()
	for _, sharer := range f.idleSharers() {
		if sharer.recordDeferral(version, nil) != nil {
			break
		}
		drop, sharer.at = append(drop, sharer.at), nil
		f.table.deferred.Add(1)
	}
	f.opens.mu.Unlock()
	for _, at := range drop {
		at.Drop()
	}
	return len(drop) > 0
}

// idleSharers returns all opens of this one's descriptor, or none if that cannot be given up now. The caller holds the opens' lock.
func (f *File) idleSharers() (all []*File) {
	if !f.shares || f.ref == 0 || f.at == nil || !f.Inode.Reopenable() {
		return nil
	}
	for _, other := range f.opens.files {
		if other.Writes() {
			return nil
		}
		if other.at == f.at {
			all = append(all, other)
		}
	}
	if f.at.Users() != len(all) { // a call is using it
		return nil
	}
	return all
}
