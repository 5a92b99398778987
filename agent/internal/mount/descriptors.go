package mount

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// One process has the descriptors for all of a node's jobs. So a user's opens of one
// file for reading share a descriptor, and when they run short it is given up: the
// handles become loans, and open the file again when they need it.

// shedBatch is how many files give up their descriptors at once.
const shedBatch = 64

var errUserLimit = fmt.Errorf("a user has too many files open: %w", unix.EMFILE)

// forOpens returns the descriptors that open files may have. The rest are for directories, peers and calls in progress.
func forOpens() int { return origin.Limit()*3/4 - 64 }

// afford returns nil once a user may have one more descriptor.
func (fs *FS) afford(uid uint32) error {
	all := forOpens()
	err := fs.Descriptors.Allows(uid, all)
	for err != nil && (fs.shedAnywhere(func(user uint32) bool { return user == uid }) || fs.shedAnywhere(anyUser)) {
		err = fs.Descriptors.Allows(uid, all)
	}
	if !errors.Is(err, unix.EMFILE) {
		return err
	}
	fs.warnLimit.Do(func() {
		fs.Log.Warn("a user has as many files open as are left for all others; further opens fail with EMFILE",
			"uid", uid, "limit", origin.Limit(), "cure", "raise LimitNOFILE")
	})
	return errUserLimit
}

// A need is why a handle gets a file.
type need int

const (
	newOpen need = iota
	// oldOpen is that of a loan. Its program has been told that the file is open, so no limit of ours refuses it.
	oldOpen
)

// install gives a handle a file: fd, or one that it can share. It takes over fd, also if it fails.
func (fs *FS) install(h *handle, fd origin.FD, why need) error {
	if done, err := fs.setFile(h, nil, why); done {
		fd.Close()
		return err
	}
	if err := fs.afford(h.who.UID); err != nil && why == newOpen {
		fd.Close()
		return err
	}
	file := fs.newFile(fd, h.who)
	defer file.Drop()
	_, err := fs.setFile(h, file, why)
	return err
}

func (fs *FS) newFile(fd origin.FD, who *origin.Cred) *origin.File {
	file := origin.NewFile(fd)
	fs.Descriptors.Charge(file.Descriptor, who.UID)
	return file
}

// setFile is not done if it has no file, and finds none to share.
func (fs *FS) setFile(h *handle, file *origin.File, why need) (done bool, _ error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if why == oldOpen && (h.file != nil || h.ref == 0) {
		return true, nil // another call was first, or the release
	}
	if i := slices.IndexFunc(h.node.opens, h.mayShare); i >= 0 {
		file = h.node.opens[i].file
	} else if file == nil {
		return false, nil
	}
	if err := fs.recordFile(h, file); err != nil {
		return true, err
	}
	if why == oldOpen {
		fs.unlistLoan(h)
	}
	fs.listOpen(h)
	return true, nil
}

// mayShare needs mu held.
func (h *handle) mayShare(other *handle) bool {
	// Where inode numbers prove nothing, the other's descriptor may be that of a file which has been replaced.
	return h.node.system.kind.Unsound() == nil && h.shares && other.shares && h.flags == other.flags && h.who.Equal(other.who)
}

// recordFile has a handle hold a file, in place of any other. The caller holds mu.
func (fs *FS) recordFile(h *handle, file *origin.File) error {
	ref, err := ledger.Put(fs.Ledger, handleRecord{ID: h.id, Node: h.node.id, FD: fs.keep(file.FD), Flags: h.flags, Who: h.who, Strict: h.strict}, [4]uint64{})
	if err != nil {
		return err
	}
	fs.Ledger.Delete(h.ref)
	file.Hold()
	h.ref, h.file = ref, file
	return nil
}

// ownFile gives a handle an open file description of its own, as a lock needs. The caller must drop it.
func (fs *FS) ownFile(h held) (*origin.File, error) {
	alone := func() bool {
		return !h.shares || !slices.ContainsFunc(h.node.opens, func(other *handle) bool { return other != h.handle && other.file == h.file })
	}
	var fresh *origin.File
	fs.mu.Lock()
	if !alone() {
		fs.mu.Unlock()
		if err := fs.afford(h.who.UID); err != nil {
			return nil, unix.ENOLCK
		}
		fd, err := h.file.Reopen(h.flags)
		if err != nil {
			return nil, unix.ENOLCK
		}
		fresh = fs.newFile(fd, h.who)
		defer fresh.Drop()
		fs.mu.Lock()
	}
	defer fs.mu.Unlock()
	if h.ref == 0 {
		return nil, unix.ENOLCK
	}
	if fresh != nil && h.shares {
		if err := fs.recordFile(h.handle, fresh); err != nil {
			return nil, err
		}
		h.file.Drop() // the handle's hold; the caller's keeps it open
	}
	h.shares = false
	fs.Ledger.Words(h.ref)[wordFlocked].Store(1)
	h.handle.file.Hold()
	return h.handle.file, nil
}

// relieve frees what descriptors it can, after the process has run out of them.
func (fs *FS) relieve() {
	var drop []*origin.Descriptor
	fs.mu.Lock()
	for range fs.openDirs.Len() / 2 {
		drop = append(drop, fs.closeDirectory(fs.openDirs.Back().Value.(*node)))
	}
	fs.mu.Unlock()
	for _, d := range drop {
		d.Drop()
	}
	for all := forOpens(); fs.shedAnywhere(anyUser) && fs.Descriptors.Allows(0, all) != nil; {
	}
}

func anyUser(uint32) bool { return true }

// shedAnywhere is shed in any of the worker's mounts.
func (fs *FS) shedAnywhere(chosen func(uid uint32) bool) bool {
	return slices.ContainsFunc(fs.Mounts(), func(each *FS) bool { return each.shed(chosen) })
}

// shed makes loans of some of the chosen users' handles, and reports whether it has freed a descriptor.
func (fs *FS) shed(chosen func(uid uint32) bool) (freed bool) {
	picked := map[*origin.File]*handle{}
	fs.mu.Lock()
	for _, h := range fs.handles {
		if len(picked) == shedBatch {
			break
		} else if h.file != nil && picked[h.file] == nil && chosen(h.who.UID) && h.sharers() != nil {
			picked[h.file] = h
		}
	}
	fs.mu.Unlock()
	for _, h := range picked {
		version := h.cache.Version()
		var drop []*origin.File
		fs.mu.Lock()
		for _, sharer := range h.sharers() {
			ref, err := ledger.Put(fs.Ledger, loanRecord{sharer.id, h.node.id, sharer.who, version}, [4]uint64{})
			if err != nil {
				break
			}
			fs.Ledger.Delete(sharer.ref)
			fs.unlistOpen(sharer)
			sharer.loan.Store(newLoan(version, nil))
			drop, sharer.ref, sharer.file = append(drop, sharer.file), ref, nil
			fs.listLoan(sharer)
		}
		fs.mu.Unlock()
		for _, file := range drop {
			file.Drop()
			freed = true
		}
	}
	return freed
}

// sharers returns all handles of this one's file, or none if that cannot be given up now. The caller holds mu.
func (h *handle) sharers() (all []*handle) {
	n := h.node
	if !h.shares || h.ref == 0 || h.file == nil || h.flags != unix.O_RDONLY || n.detached || n.keepOpen || len(n.lockers) > 0 || len(n.places) == 0 {
		return nil
	}
	for _, other := range n.opens {
		if other.writes() {
			return nil
		} else if other.file == h.file {
			all = append(all, other)
		}
	}
	if h.file.Users() != len(all) { // a call is using it
		return nil
	}
	return all
}
