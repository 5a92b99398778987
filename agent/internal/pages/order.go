package pages

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/pagemesh/pagemesh"
)

// order has the transfers of a stream start in the order of the file.
//
// The kernel sends a window's READs together, and asks for the next window once the first has
// been answered. If that one came last, the link would fall idle in every window, and
// with it those of all nodes behind this one.
type order struct {
	mu      sync.Mutex // guards pending
	pending map[edge]*place
}

// edge is where a part of a miss ends, and so where the next begins.
type edge struct {
	file   pagemesh.Identity
	offset int64
}

// place is a part of a miss, until its transfers have started. A nil one has no order to keep.
type place struct {
	order     *order
	from, to  edge
	transfers atomic.Int32
	started   chan struct{}
}

// join returns the place of a part with so many transfers, each of which must call start.
func (o *order) join(file pagemesh.Identity, offset int64, length, transfers int) *place {
	if length < pagemesh.BlockSize {
		return nil
	}
	p := &place{order: o, from: edge{file, offset}, to: edge{file, offset + int64(length)}, started: make(chan struct{})}
	p.transfers.Store(int32(transfers))
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.pending == nil {
		o.pending = map[edge]*place{}
	}
	o.pending[p.to] = p
	return p
}

// await returns once the part before this one has started. That part waits only for calls that never park, and for parts before it.
func (p *place) await(ctx context.Context) {
	if p == nil {
		return
	}
	p.order.mu.Lock()
	before := p.order.pending[p.from]
	p.order.mu.Unlock()
	if before != nil {
		select {
		case <-before.started:
		case <-ctx.Done():
		}
	}
}

// start comes just before some of the part's transfers.
func (p *place) start(transfers int) {
	if p == nil || p.transfers.Add(-int32(transfers)) > 0 {
		return
	}
	p.order.mu.Lock()
	defer p.order.mu.Unlock()
	if p.order.pending[p.to] == p {
		delete(p.order.pending, p.to)
	}
	close(p.started)
}
