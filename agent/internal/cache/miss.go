package cache

import (
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/coordinator"
)

// Miss is one READ that the kernel has sent.
type Miss struct {
	file *File
	// ID and Version name what is being read, if there are Flights.
	ID      pagemesh.Identity
	Version pagemesh.Version
	// Flights is empty if the pages cannot be shared. Then the origin alone supplies them.
	Flights []*Flight
	// Doubted says that only the open's age prevents sharing. See Renew.
	Doubted bool
	epoch   uint64
	buffer  *buffer.Buffer
	// first and list spare a miss of one block two allocations.
	first Flight
	list  [1]*Flight
}

// Flight is the fetch of one block's part of a Miss. Peers may wait for it.
type Flight struct {
	Extent pagemesh.Extent
	// Data is where the extent's bytes go. Its capacity reaches to a page boundary.
	Data []byte
	// Source may be set before the flight is complete.
	Source Source
	miss   *Miss

	// File.mu guards the rest. Once the flight has ended, only next changes.
	next    *Flight
	ticket  coordinator.Ticket
	ended   bool
	sums    []pagemesh.Sum // nil if the fetch failed
	read    Stamp
	changed chan struct{} // nil unless a peer waits
}

// Source is where a flight's data has come from.
type Source uint8

// The sources. A flight has the first of them that gave it any page.
const (
	FromOrigin Source = iota
	FromPeer
	FromDisk
)

// Begin registers a READ of whole pages into a buffer, through an open that
// reads past the origin's own cache if direct is set. End must follow the reply.
func (f *File) Begin(view *View, direct bool, offset int64, into *buffer.Buffer) *Miss {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.used(view)
	m := &Miss{file: f, ID: f.id, Version: f.version, epoch: f.epoch, buffer: into}
	if f.writers > 0 || !f.settled() || view.epoch != f.epoch && !direct {
		f.taint()
		return m
	}
	if view.epoch != f.epoch {
		// The file has changed since this open, and the origin may no longer let it read.
		m.Doubted = true
		return m
	}
	data := into.Bytes()
	extents := pagemesh.Extents(offset, min(int64(len(data)), f.version.Size-offset))
	if len(extents) == 0 {
		f.taint() // a read beyond the size that we know
		return m
	}
	into.Retain()
	last := &f.flights
	for *last != nil {
		last = &(*last).next
	}
	m.Flights = slices.Grow(m.list[:0], len(extents))
	for i, e := range extents {
		fl := &m.first
		if i > 0 {
			fl = new(Flight)
		}
		*fl = Flight{Extent: e, Data: data[e.Offset()-offset:][:e.Length(f.version.Size)], miss: m}
		m.Flights, *last = append(m.Flights, fl), fl
		last = &fl.next
	}
	return m
}

// Rivalled reports whether this node knows of another file with the same inode number.
func (m *Miss) Rivalled() bool { return m.file.store.Rivalled(m.ID) }

// Priority is that of the file's path.
func (m *Miss) Priority() policy.Priority { return m.file.inode.Priority() }

// SetTicket records the coordinator's ticket for a flight that may wait for a peer's. Until then it waits for none.
func (fl *Flight) SetTicket(t coordinator.Ticket) {
	f := fl.miss.file
	f.mu.Lock()
	defer f.mu.Unlock()
	fl.ticket = t
	fl.wake()
}

// Watch returns a channel on which an asker with a ticket must wait before it calls again. That is nil
// once the flight is complete, and with an error. An asker waits only for a lower ticket, so waits form no cycle.
func (fl *Flight) Watch(ticket coordinator.Ticket) (<-chan struct{}, error) {
	f := fl.miss.file
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case fl.sums != nil:
		return nil, nil
	case fl.ended:
		return nil, ErrMissing
	case fl.ticket >= ticket:
		return nil, ErrInFlight
	case fl.changed == nil:
		fl.changed = make(chan struct{})
	}
	return fl.changed, nil
}

func (fl *Flight) wake() {
	if fl.changed != nil {
		close(fl.changed)
		fl.changed = nil
	}
}

// Complete ends a flight whose Data is filled. Unconfirmed pages are offered only once the server has shown
// the version again. The sums are stored before the kernel gets the pages, so no eviction can overtake them.
func (m *Miss) Complete(fl *Flight, sums []pagemesh.Sum, unconfirmed bool) {
	f := m.file
	defer f.store.trim()
	f.mu.Lock()
	defer f.mu.Unlock()
	if m.epoch != f.epoch {
		m.fail(fl)
		return
	}
	b := f.addBlock(fl.Extent.Block)
	b.put(fl.Extent.Pages, sums)
	if unconfirmed {
		fl.read = Now()
		b.read = fl.read
	}
	f.noteFetch(fl.Extent.Block)
	fl.sums, fl.ended = sums, true
	fl.wake()
}

// Announce has the coordinator hear, in the next batch, of a flight that it was not asked about.
func (m *Miss) Announce(fl *Flight) { m.report(fl, Resting) }

// Fail ends a flight that has no data to share.
func (m *Miss) Fail(fl *Flight) {
	m.file.mu.Lock()
	defer m.file.mu.Unlock()
	m.fail(fl)
}

func (m *Miss) fail(fl *Flight) {
	fl.ended = true
	fl.wake()
	m.report(fl, Withdrawn)
}

func (m *Miss) report(fl *Flight, cause Cause) {
	m.file.store.listener.Changed(m.ID.File, m.Version, fl.Extent.Block, cause)
}

// Refuse ends all flights of a miss that will not be filled.
func (m *Miss) Refuse() {
	for _, fl := range m.Flights {
		m.Fail(fl)
	}
}

// Current reports whether a miss that has been filled may still be given to the kernel, through an open.
func (m *Miss) Current(view *View) bool {
	f := m.file
	f.mu.Lock()
	defer f.mu.Unlock()
	f.used(view)
	return m.epoch == f.epoch && view.epoch == f.epoch
}

// End follows the reply to the kernel. From then on peers are served from its pages.
func (m *Miss) End() {
	if len(m.Flights) == 0 {
		return
	}
	f := m.file
	for _, t := range f.store.tiers {
		m.handOn(t)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for at := &f.flights; *at != nil; {
		if fl := *at; fl.miss == m {
			*at, fl.next = fl.next, nil
		} else {
			at = &fl.next
		}
	}
	m.buffer.Release()
}
