package pages

import (
	"sync/atomic"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/shard"
)

// order has the transfers of a stream start in the order of the file.
//
// The kernel sends a window's READs together, and asks for the next window once the first has
// been answered. If that one came last, the link would fall idle in every window, and
// with it those of all nodes behind this one.
type order struct {
	pending shard.Table[edge, map[edge]*place] // by where each ends
}

// edge is where a request ends, and so where the next begins.
type edge struct {
	file   pagemesh.Identity
	offset int64
}

// place is a request's, until its transfers have started. A nil one has no order to keep.
type place struct {
	order     *order
	from, to  edge
	transfers atomic.Int32
	started   chan struct{}
}

// join returns the place of a request with so many transfers, each of which must call start.
func (o *order) join(file pagemesh.Identity, offset int64, length, transfers int) *place {
	if length < pagemesh.BlockSize {
		return nil
	}
	p := &place{order: o, from: edge{file, offset}, to: edge{file, offset + int64(length)}, started: make(chan struct{})}
	p.transfers.Store(int32(transfers))
	pending := o.pending.Lock(p.to)
	defer pending.Unlock()
	if pending.Value == nil {
		pending.Value = map[edge]*place{}
	}
	pending.Value[p.to] = p
	return p
}

// before returns a channel that closes once the request before this one has started, or nil if there is none
// to wait for. That request waits only for calls that never park, and for requests before it.
func (p *place) before() <-chan struct{} {
	if p == nil {
		return nil
	}
	pending := p.order.pending.Lock(p.from)
	defer pending.Unlock()
	if before := pending.Value[p.from]; before != nil {
		return before.started
	}
	return nil
}

// start comes just before one of the request's transfers.
func (p *place) start() {
	if p == nil || p.transfers.Add(-1) > 0 {
		return
	}
	pending := p.order.pending.Lock(p.to)
	defer pending.Unlock()
	if pending.Value[p.to] == p {
		delete(pending.Value, p.to)
	}
	close(p.started)
}
