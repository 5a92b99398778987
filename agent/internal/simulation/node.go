package simulation

import (
	"context"
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// A READ has 1 MiB, and a window of read-ahead 2 MiB. The kernel sends the
	// next window when the reader enters one, so up to two are in flight.
	readSize    = 1 << 20
	windowReads = 2
	windowSize  = windowReads * readSize
	// batchDelay is how long an announcement waits.
	batchDelay = 10_000
)

// node is the agent's own fetcher, cache and directory, between a model of the kernel and one of the network.
type node struct {
	*simulation
	pagemesh.Node
	host
	zone    *zone
	waiters []waiter

	fetcher   *pages.Fetcher
	directory *coordinator.Directory
	outside   *coordinator.Outside
	cached    *cache.File
	view      cache.View
	// misses are those in flight. The node holds all bytes before passed, whose sums it drops to save memory.
	misses []*cache.Miss
	passed int64
	// serving is the bytes of the forwards that it has taken and not finished.
	serving, questions int64
}

// inode stands for a file that never changes. No bytes are moved, so nothing else is asked of it.
type inode struct{ cache.Inode }

func (inode) Keep(*pagemesh.Version) {}
func (inode) Shareable() bool        { return true }

// stream reads the file from start to end.
func (n *node) stream() {
	for next := n.readAhead(0); n.passed < n.Size; {
		current := next
		next = n.readAhead(n.passed + windowSize)
		n.await(current, never)
		for _, e := range pagemesh.Extents(n.passed, windowSize) {
			n.cached.Evict(e)
		}
		n.passed += windowSize
		if n.passed < n.Size {
			n.sleepUntil(n.now + micros(n.random.IntN(readerDelay)))
		}
	}
	n.reading--
	n.rest()
}

// readAhead sends a window's READs, and returns a channel that closes when all are answered.
func (n *node) readAhead(offset int64) <-chan struct{} {
	reads := min(windowReads, (n.Size-offset+readSize-1)/readSize)
	return n.startAll(int(reads), func(i int) { n.miss(offset + int64(i)*readSize) })
}

// scatter reads single pages, one after another.
func (n *node) scatter(pages []int) {
	for _, page := range pages {
		n.miss(int64(page) * pagemesh.PageSize)
	}
	n.reading--
}

func (n *node) miss(offset int64) {
	m := n.cached.Begin(&n.view, true, offset, n.room)
	defer m.End()
	n.misses = append(n.misses, m)
	_, _ = n.fetcher.Fill(context.Background(), m, n) // the origin never fails
	n.misses = slices.DeleteFunc(n.misses, func(other *cache.Miss) bool { return other == m })
}

// bytesOf returns what a transfer stands for.
func (s *simulation) bytesOf(offset int64, length int) int64 {
	if s.Coarse {
		return min(readSize, s.Size-offset)
	}
	return int64(length)
}

// ReadAt makes a node its own pages.Origin.
func (n *node) ReadAt(_ context.Context, _ []byte, offset int64, length int) (int, error) {
	bytes := n.bytesOf(offset, length)
	n.transfer(&n.server, n.now+latency, bytes, n.onWire(bytes), never)
	if n.zone != nil {
		n.zone.entered += bytes
	}
	return length, nil
}

// Forward is part of pages.Mesh.
func (n *node) Forward(_ context.Context, holder pagemesh.Node, f transport.Forward, data []byte, _ []pagemesh.Sum) error {
	h, bytes := &n.nodes[holder.Life], n.bytesOf(f.Extent.Offset(), len(data))
	err := n.forward(h, f, bytes)
	if err != nil {
		n.result.Failures++
		n.sleepUntil(n.now + 2*latency)
	} else if n.zone != nil && h.zone != n.zone {
		n.zone.entered += bytes
	}
	return err
}

func (n *node) forward(h *node, f transport.Forward, bytes int64) error {
	arrival, deadline := n.now+latency, n.now+stall
	switch {
	case slices.Contains(n.Avoided(), h.Name):
		return transport.Busy
	case n.connect(h) == nil:
		return transport.ErrSilent
	case f.Extent.Offset() >= h.passed && !h.cached.Holds(f.Version, f.Extent.Block).Contains(f.Extent.Pages):
		return transport.Missing
	case h.serving+bytes > pages.MaxBytes:
		return transport.Busy
	}
	h.serving += bytes
	defer func() { h.serving -= bytes }()
	if !h.park(f, deadline) {
		return transport.Busy
	}
	busy := max(n.onWire(bytes), inMicros(n.Costs.Block)/2*micros(bytes)/pagemesh.BlockSize)
	if n.now >= deadline || !n.transfer(&h.port, max(n.now, arrival), bytes, busy, deadline) {
		n.stalled = append(n.stalled, penalty{h.Name, n.now + penaltyTime})
		return transport.ErrStalled
	}
	return nil
}

// park waits for the holder's own fetch of a forward's pages, and reports whether the tickets allow that.
func (n *node) park(f transport.Forward, deadline micros) bool {
	for _, m := range n.misses {
		if i := slices.IndexFunc(m.Flights, func(fl *cache.Flight) bool { return fl.Extent == f.Extent }); i >= 0 {
			changed, err := m.Flights[i].Watch(f.Ticket)
			for ; changed != nil && n.now < deadline; changed, err = m.Flights[i].Watch(f.Ticket) {
				n.await(changed, deadline)
			}
			return err == nil
		}
	}
	return true
}

// Changed makes a node a cache.Listener, which announces what has come by a hint.
func (n *node) Changed(_ pagemesh.File, v pagemesh.Version, b pagemesh.Block, cause cache.Cause) {
	if cause == cache.Resting {
		n.start(batchDelay, func() { n.report([]pagemesh.Extent{{Block: b, Pages: n.cached.Holds(v, b)}}) })
	}
}

// rest sends the reports that follow the close of the file.
func (n *node) rest() {
	for _, extents := range n.stripes {
		n.start(0, func() { n.report(extents) })
	}
}

func (n *node) report(extents []pagemesh.Extent) {
	tell := func(h coordinator.Holding) {
		if owner, ok := n.Owner(h.File, extents[0].Block.Stripe(), h.InZone); ok {
			_ = n.call(&n.nodes[owner.Life], func(to *node) { to.directory.Report(n.Node, h) })
		}
	}
	h := coordinator.Holding{File: n.file, Version: n.version, Extents: extents, Resting: true, InZone: n.Zoned()}
	tell(h)
	if part, listed := n.outside.Part(h); listed {
		tell(part)
	}
}
