package cache

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/fault"
)

// Stamp is a time on this process's monotonic clock.
type Stamp time.Duration

var (
	origin    = time.Now()
	lastStamp atomic.Int64
)

// Now returns the current Stamp. Take it before asking the origin for
// attributes: it tells a late answer from a new one. No two are equal, however coarse the clock.
func Now() Stamp {
	for {
		last := lastStamp.Load()
		if now := max(int64(time.Since(origin)), last+1); lastStamp.CompareAndSwap(last, now) {
			return Stamp(now)
		}
	}
}

// File is the bookkeeping of one regular file. A node may keep millions, so a closed file of a page or
// two takes no memory but this, and the fields are ordered to fill one of the allocator's sizes.
type File struct {
	store *Store
	id    pagemesh.Identity
	inode Inode
	// next is another file with this inode number. The lock of the store's part guards it.
	next *File

	mu sync.Mutex // guards the rest; of Inode's methods only Keep and Shareable are called under it

	version pagemesh.Version
	changed Stamp // when version was first seen
	// epoch counts retirements. Sums, flights and views belong to one epoch.
	epoch uint64
	// taints counts the events after which the kernel may hold pages that the
	// next opener must not see. tainted lasts from each until all pages are known to have been dropped.
	taints  uint64
	tainted bool
	known   bool // false while two observations disagree and their order is unclear
	removed bool
	fetched bool // anything, since the file was last closed
	writers int32

	// A version of one block has it in small, whose sums start out in firstSums. Any other has its blocks in large.
	small     block
	firstSums [2]pagemesh.Sum
	large     *blockTable
	flights   *Flight // a list, the oldest first

	confirmed  Stamp         // the server showed version at some time after this
	confirming chan struct{} // closed when the running confirmation ends
}

// Inode returns what the file was added with.
func (f *File) Inode() Inode { return f.inode }

// ID returns what the file was added as.
func (f *File) ID() pagemesh.Identity { return f.id }

// Version returns the last one seen.
func (f *File) Version() pagemesh.Version {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.version
}

// View is one open's relation to the cache.
type View struct {
	// Keep says whether the open may keep the pages that the kernel has.
	Keep bool
	// epoch is the one in which the origin let this open read, or 0.
	epoch  uint64
	taints uint64
}

// Observe takes note of attributes that were asked of the origin after since.
func (f *File) Observe(v pagemesh.Version, since Stamp) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.observe(v, since)
}

func (f *File) observe(v pagemesh.Version, since Stamp) {
	if f.removed || f.known && (v == f.version || fault.NoVersionCheck) {
		return
	}
	if f.epoch > 1 || f.changed != 0 {
		f.retire(Withdrawn)
	}
	// If the version changed while this answer was on its way, either may be
	// the newer. Trusting the older would let peers supply old pages.
	f.version, f.known, f.changed = v, f.changed < since, Now()
	f.record()
}

// Open takes note of an open that found version v at the origin after since.
//
// The pages are dropped by the opener's kernel, not by us, and that happens
// after our reply. So every open is told to drop them until one is known to
// have: see Used.
func (f *File) Open(v pagemesh.Version, since Stamp, write bool) View {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.observe(v, since)
	view := View{Keep: f.clean() || fault.NoVersionCheck}
	if write {
		f.addWriter(1)
	}
	if f.known {
		view.epoch = f.epoch
	}
	view.taints = f.taints
	return view
}

// Reopen returns the view of an open that an earlier worker granted.
func (f *File) Reopen(write bool) View {
	f.mu.Lock()
	defer f.mu.Unlock()
	if write {
		f.addWriter(1)
	}
	return View{Keep: true}
}

// Used takes note of a request on an open file, which proves that its open has returned.
func (f *File) Used(view *View) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.used(view)
}

func (f *File) used(view *View) {
	if !view.Keep && view.taints == f.taints {
		f.tainted = false
		f.record()
	}
	view.Keep = true
}

// CloseWriter takes note that an open for writing has ended.
func (f *File) CloseWriter() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.addWriter(-1)
}

// addWriter retires the pages: a write changes them before we hear of it.
func (f *File) addWriter(n int32) {
	f.writers += n
	f.retire(Withdrawn)
}

// Writing reports whether a program on this node has the file open for writing.
func (f *File) Writing() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.writers > 0
}

// Clean reports whether all the kernel's pages are of the last version seen.
func (f *File) Clean() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.clean()
}

// Unchanged reports whether v is the version seen last, and so old that any
// change since would show in it.
func (f *File) Unchanged(v pagemesh.Version) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return v == f.version && f.settled()
}

// Retire ends all trust in the pages that the kernel has now.
func (f *File) Retire() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.retire(Withdrawn)
}

// Rest takes note that the last open has ended. Coordinators then spread
// late readers over all holders, where in a crowd they would build a chain.
func (f *File) Rest() {
	if f.rest() {
		for _, t := range f.store.tiers {
			t.Rest()
		}
	}
}

// rest reports whether anything was fetched.
func (f *File) rest() (fetched bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.large != nil {
		for b := range f.large.fetched {
			f.report(b, Resting)
		}
		f.large.fetched = nil
	}
	fetched, f.fetched = f.fetched, false
	return fetched
}

// vouched reports whether the version stands for the bytes.
func (f *File) vouched() bool { return f.known && f.inode.Shareable() }

func (f *File) clean() bool { return f.vouched() && f.writers == 0 && !f.tainted }

// settled reports whether a change would now alter the version. Timestamps tick
// coarsely, and the server sets them before it writes the data.
func (f *File) settled() bool {
	settle := f.store.settle
	return f.vouched() && (time.Since(time.Unix(0, f.version.Ctime)) > settle || Now()-f.changed > Stamp(settle))
}

func (f *File) retire(cause Cause) {
	f.epoch++
	f.taint()
	for _, b := range f.blockNumbers() {
		f.report(b, cause)
	}
	if f.large != nil {
		f.store.blocks.Add(-int64(len(f.large.blocks)))
	}
	f.small, f.large, f.fetched = block{}, nil, false
}

func (f *File) taint() {
	f.taints++
	f.tainted = true
	f.record()
}

func (f *File) record() {
	if f.clean() {
		f.inode.Keep(&f.version)
	} else {
		f.inode.Keep(nil)
	}
}

func (f *File) report(b pagemesh.Block, cause Cause) {
	f.store.listener.Changed(f.id.File, f.version, b, cause)
}
