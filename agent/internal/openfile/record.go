package openfile

import (
	"context"
	"errors"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// The records that the next worker resumes from. Each is written before the reply that depends on it.

type openRecord struct {
	ID    ID           `cbor:"1,keyasint"`
	Inode inode.ID     `cbor:"2,keyasint"`
	FD    ledger.FD    `cbor:"3,keyasint"`
	Flags int          `cbor:"4,keyasint"`
	Who   *origin.Cred `cbor:"5,keyasint"`
	// Field 6 is taken.
	Strict bool `cbor:"7,keyasint,omitempty"`
}

// The words of an openRecord.
const (
	// wordUnshared is 1 once the open's own descriptor may hold a lock.
	wordUnshared = 0
	// wordWriteError is the errno of a failed write-back that its program has yet to hear of.
	wordWriteError = 1
)

type deferredRecord struct {
	ID      ID               `cbor:"1,keyasint"`
	Inode   inode.ID         `cbor:"2,keyasint"`
	Who     *origin.Cred     `cbor:"3,keyasint"`
	Version pagemesh.Version `cbor:"4,keyasint"`
}

func (openRecord) Kind() ledger.Kind     { return ledger.KindOpen }
func (deferredRecord) Kind() ledger.Kind { return ledger.KindDeferredOpen }

// recordDescriptor has the open hold a descriptor, in place of any other. The caller holds the opens' lock.
func (f *File) recordDescriptor(at *origin.File) error {
	l := f.table.ledger
	ref, err := ledger.Put(l, openRecord{f.ID, f.Inode.ID, l.Keep(int(at.FD)), f.Flags, f.Who, f.Strict}, [4]uint64{})
	if err == nil {
		l.Delete(f.ref)
		at.Hold()
		f.ref, f.at = ref, at
	}
	return err
}

// recordDeferral needs the opens' lock held.
func (f *File) recordDeferral(v pagemesh.Version, grant *catalog.Known) error {
	ref, err := ledger.Put(f.table.ledger, deferredRecord{f.ID, f.Inode.ID, f.Who, v}, [4]uint64{})
	if err == nil {
		f.table.ledger.Delete(f.ref)
		f.ref = ref
		f.deferral.Store(newDeferral(v, grant))
	}
	return err
}

func (f *File) word(i int) uint64 {
	f.opens.mu.Lock()
	defer f.opens.mu.Unlock()
	if f.ref == 0 {
		return 0
	}
	return f.table.ledger.Words(f.ref)[i].Load()
}

// resume fills the table before any request is served.
func (t *Table) resume(unanswered map[fusedev.Unique]bool) error {
	// An open that the kernel never heard of is made again.
	inodeOf := func(ref ledger.Ref, id ID, of inode.ID) *inode.Inode {
		n := t.Inodes.Get(of)
		if _, twice := t.files.Load(id); n == nil || twice || unanswered[fusedev.Unique(id)] {
			t.ledger.Delete(ref)
			return nil
		}
		return n
	}
	shared := map[int]*origin.File{}
	resumeOpen := func(ref ledger.Ref, r openRecord) {
		n := inodeOf(ref, r.ID, r.Inode)
		if n == nil {
			return
		}
		switch fd, survived := t.ledger.Claim(r.FD); {
		case survived && shared[fd] != nil:
			shared[fd].Hold()
			t.restore(n, ref, r, shared[fd])
		case survived:
			shared[fd] = t.Charge(origin.FD(fd), r.Who)
			t.restore(n, ref, r, shared[fd])
		case t.ledger.Words(ref)[wordUnshared].Load() == 0:
			t.orphans[ref] = r
		default:
			t.lose(ref, r, errLockLost)
		}
	}
	return errors.Join(ledger.Each(t.ledger, resumeOpen), ledger.Each(t.ledger, func(ref ledger.Ref, r deferredRecord) {
		if n := inodeOf(ref, r.ID, r.Inode); n != nil {
			t.restoreDeferred(n, ref, r)
		}
	}))
}

func (t *Table) restore(n *inode.Inode, ref ledger.Ref, r openRecord, at *origin.File) {
	if !n.IsDir() {
		n.LearnHandle(n.FileSystem.Handle(at.FD, ""))
	}
	f := t.NewFile(r.ID, n, r.Who, r.Flags)
	f.Strict, f.at = r.Strict, at
	f.shares = f.shares && t.ledger.Words(ref)[wordUnshared].Load() == 0
	if f.Pages != nil {
		f.View = f.Pages.Reopen(f.Writes())
	}
	f.relist(ref)
	if f.Writes() {
		f.opens.writes.dirty.Store(true)
		DistrustCache(n)
	}
}

func (t *Table) restoreDeferred(n *inode.Inode, ref ledger.Ref, r deferredRecord) {
	f := t.NewFile(r.ID, n, r.Who, 0)
	if f.Pages != nil {
		// Its peers may still have the version that it was granted, and the origin may not.
		f.View = f.Pages.Reopen(false)
		if f.Pages.Version() == r.Version {
			f.View = f.Pages.Open(r.Version, cache.Now(), false)
		}
	}
	f.deferral.Store(newDeferral(r.Version, nil))
	f.relist(ref)
}

func (f *File) relist(ref ledger.Ref) {
	o := lockOpens(f.Inode)
	defer o.unlock()
	f.ref, f.flushed = ref, true // it may have been closed, and have only its READs keep it
	f.list(o)
}

var errLockLost = errors.New("it held a lock")

func (t *Table) lose(ref ledger.Ref, r openRecord, cause error) {
	t.log.Error("an open file did not survive the loss of both worker and keeper; calls on it get EIO", "uid", r.Who.UID, "error", cause)
	t.ledger.Delete(ref)
}

// LockLost says that a lock has ended with the last worker. Its program must not go on as if it had it.
func (t *Table) LockLost(id ID) {
	for ref, r := range t.orphans {
		if r.ID == id {
			delete(t.orphans, ref)
			t.lose(ref, r, errLockLost)
		}
	}
}

// Reopen ends a resumption, before any request is served. It opens by name the files whose
// descriptors did not survive. That is so only if the keeper was killed together with the worker.
func (t *Table) Reopen(ctx context.Context) {
	for _, f := range t.files.All() {
		if f.Deferred() && f.Inode.Mode().Leased() {
			f.opens.mu.Lock()
			f.completeSoon()
			f.opens.mu.Unlock()
		}
	}
	for ref, r := range t.orphans {
		n := t.Inodes.Get(r.Inode)
		err := n.As(ctx, r.Who, func(thread *origin.Thread) error {
			found, err := n.OpenOwn(thread, r.Flags)
			if err != nil {
				return err
			}
			r.FD = t.ledger.Keep(int(found.FD))
			fresh, err := ledger.Put(t.ledger, r, [4]uint64{wordWriteError: t.ledger.Words(ref)[wordWriteError].Load()})
			if err != nil {
				found.Close()
				return err
			}
			t.ledger.Delete(ref)
			t.restore(n, fresh, r, t.Charge(found.FD, r.Who))
			return nil
		})
		if err != nil {
			t.lose(ref, r, err)
		}
	}
	t.orphans = nil
}
