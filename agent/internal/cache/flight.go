package cache

import (
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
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
}

// Flight is the fetch of one block's part of a Miss. Peers may wait for it.
type Flight struct {
	Extent pagemesh.Extent
	// Data is where the extent's bytes go. Its capacity reaches to a page boundary.
	Data []byte
	// Source may be set before the flight lands.
	Source Source

	buffer *buffer.Buffer
	epoch  uint64
	placed chan struct{} // closed once ticket is set
	ticket coordinator.Ticket
	done   chan struct{}  // closed once sums and read are set
	sums   []pagemesh.Sum // nil if the fetch failed
	read   Stamp
	ended  bool // guarded by File.mu
}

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
	for _, e := range pagemesh.Extents(offset, min(int64(len(data)), f.version.Size-offset)) {
		m.Flights = append(m.Flights, &Flight{
			Extent: e, Data: data[e.Offset()-offset:][:e.Length(f.version.Size)],
			buffer: into, epoch: f.epoch,
			placed: make(chan struct{}), done: make(chan struct{}),
		})
	}
	if len(m.Flights) == 0 {
		f.taint() // a read beyond the size that we know
		return m
	}
	into.Retain()
	f.flights = append(f.flights, m.Flights...)
	return m
}

// Rivalled reports whether this node knows of another file with the same inode number.
func (m *Miss) Rivalled() bool { return m.file.store.Rivalled(m.ID) }

// Place records the coordinator's ticket for a flight, or 0 if it waits for no peer.
func (fl *Flight) Place(t coordinator.Ticket) {
	fl.ticket = t
	close(fl.placed)
}

// Land ends a flight whose Data is complete. The sums are stored before the
// kernel gets the pages, so no eviction can overtake them.
func (m *Miss) Land(fl *Flight, sums []pagemesh.Sum, fromOrigin bool) {
	f := m.file
	defer f.store.trim()
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl.epoch != f.epoch {
		m.fail(fl)
		return
	}
	b := f.block(fl.Extent.Block)
	b.put(fl.Extent.Pages, sums)
	if fromOrigin {
		fl.read = Now()
		b.read = fl.read
	}
	// The list may repeat a block that was evicted in between, so it needs a bound of its own.
	if !b.fetched && len(f.fetched) <= 2*len(f.blocks) {
		b.fetched = true
		f.fetched = append(f.fetched, fl.Extent.Block)
	}
	fl.sums, fl.ended = sums, true
	close(fl.done)
}

// Fail ends a flight that has no data to share.
func (m *Miss) Fail(fl *Flight) {
	m.file.mu.Lock()
	defer m.file.mu.Unlock()
	m.fail(fl)
}

func (m *Miss) fail(fl *Flight) {
	fl.ended = true
	close(fl.done)
	m.file.store.listener.Changed(m.ID.File, m.Version, fl.Extent.Block, Withdrawn)
}

// End follows the reply to the kernel. From then on peers are served from its pages.
func (m *Miss) End() {
	if len(m.Flights) == 0 {
		return
	}
	f := m.file
	if f.store.tier != nil {
		m.handOn(f.store.tier)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.flights = slices.DeleteFunc(f.flights, func(fl *Flight) bool { return slices.Contains(m.Flights, fl) })
	m.buffer.Release()
}
