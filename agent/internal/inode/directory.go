package inode

import (
	"sync/atomic"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

// directory is the state that only a directory's inode has.
type directory struct {
	search atomic.Pointer[search] // see Inode.amendSearch

	// Inode.mu guards the rest.
	fd *origin.Descriptor // nil unless it is among the recently used
	// used says that fd has been since the cache's hand last passed it.
	used bool
	// entered says that the kernel may have entries in it.
	entered bool
	// entries are those that the kernel may be using, the oldest first, and entriesExpire is when the last one does.
	entries       []entry
	entriesExpire cache.Stamp
}

// descriptorCache bounds the directories that keep a descriptor. It evicts by the CLOCK algorithm, which needs no lock.
type descriptorCache struct {
	slots []atomic.Pointer[Inode] // a directory that has closed its descriptor leaves its slot free
	hand  atomic.Uint64
	open  atomic.Int64
}

// insert gives a directory a slot, and closes the descriptor of the one that had it.
func (c *descriptorCache) insert(n *Inode) {
	size := max(1, min(len(c.slots), origin.Limit()/16))
	full := c.open.Add(1) > int64(size)
	for tries := 0; ; tries++ {
		slot := &c.slots[c.hand.Add(1)%uint64(size)]
		if old := slot.Load(); old != nil && old != n && old.defendSlot(full) && tries < 2*size {
			continue
		}
		if old := slot.Swap(n); old != nil && old != n {
			old.closeDirectory()
		}
		return
	}
}

// defendSlot reports whether a directory keeps its slot this time round.
func (n *Inode) defendSlot(full bool) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	keeps := n.dir.fd != nil && (n.dir.used || !full)
	n.dir.used = n.dir.used && !full
	return keeps
}

// CloseDirectories gives up half of the directories' descriptors, after the process has run out of them.
func (t *Table) CloseDirectories() {
	c := &t.descriptors
	keep := (c.open.Load() + 1) / 2
	for i := len(c.slots) - 1; i >= 0 && c.open.Load() > keep; i-- {
		if n := c.slots[i].Swap(nil); n != nil {
			n.closeDirectory()
		}
	}
}

// keptDirectory returns a directory's kept descriptor, which the caller must drop, or nil.
func (n *Inode) keptDirectory() *origin.Descriptor {
	if !n.IsDir() {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.dir.fd == nil {
		return nil
	}
	n.dir.used = true
	return n.dir.fd.Hold()
}

func (n *Inode) keepDirectory(d *origin.Descriptor) {
	n.mu.Lock()
	keep := n.dir.fd == nil && n.ref != 0
	if keep {
		n.dir.fd, n.dir.used = d.Hold(), true
		n.setWord(wordDirectory, uint64(n.table().Ledger.Keep(int(d.FD))))
	}
	n.mu.Unlock()
	if keep {
		n.table().descriptors.insert(n)
	}
}

func (n *Inode) closeDirectory() {
	if !n.IsDir() {
		return
	}
	n.mu.Lock()
	d := n.dir.fd
	n.dir.fd = nil
	n.setWord(wordDirectory, 0)
	n.mu.Unlock()
	if d != nil {
		n.table().descriptors.open.Add(-1)
		d.Drop()
	}
}

func (n *Inode) markEntered() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dir.entered = true
}

// Entered reports whether the kernel may have entries in the inode.
func (n *Inode) Entered() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.IsDir() && n.dir.entered
}
