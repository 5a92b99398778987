// Package discard keeps the coordinators informed of what this node holds. It
// takes evictions from the probes, and sends them and announcements in batches.
package discard

import (
	"context"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// A round sends at most roundStripes, and the next starts roundPause later.
	// That limits a node to 100,000 stripes a second, whatever has moved.
	roundStripes = 1024
	roundPause   = 10 * time.Millisecond
	// maxStripes bounds each queue. What does not fit costs some wrong forwards.
	maxStripes = 1 << 18
	maxSending = 16
)

// Coordinators is the way to the directory.
type Coordinators interface {
	Owner(pagemesh.File, pagemesh.Stripe) (pagemesh.Node, bool)
	Report(context.Context, pagemesh.Node, []coordinator.Holding) error
}

type stripe struct {
	file    pagemesh.File
	version pagemesh.Version
	index   pagemesh.Stripe
}

// blocks is a set of the blocks of one stripe.
type blocks uint64

type change struct{ all, evicted blocks }

// Outbox collects the blocks whose listing is out of date. It looks up what
// they hold only when it sends, so no report is older than its batch.
type Outbox struct {
	discards     bool
	disk         *disk.Tier // nil if there is none
	wake         chan struct{}
	flushes      chan chan struct{}
	sent, blocks atomic.Uint64

	mu            sync.Mutex // guards the queues; nothing is called under it
	urgent, after map[stripe]change
}

// NewOutbox returns an outbox, which keeps quiet about evictions unless discards is set.
func NewOutbox(discards bool) *Outbox {
	return &Outbox{discards: discards, wake: make(chan struct{}, 1), flushes: make(chan chan struct{}), urgent: map[stripe]change{}, after: map[stripe]change{}}
}

// UseDisk has a tier's pages reported with those in RAM. It must precede Run.
func (o *Outbox) UseDisk(tier *disk.Tier) { o.disk = tier }

// Sent returns the batches of discards sent, and the blocks in them.
func (o *Outbox) Sent() (batches, blocks uint64) { return o.sent.Load(), o.blocks.Load() }

// Changed queues a block. Losses go ahead of announcements.
func (o *Outbox) Changed(file pagemesh.File, v pagemesh.Version, b pagemesh.Block, cause cache.Cause) {
	if cause == cache.Evicted && !o.discards {
		return
	}
	key, bit := stripe{file, v, b.Stripe()}, blocks(1)<<(b%pagemesh.StripeBlocks)
	o.mu.Lock()
	defer o.mu.Unlock()
	queue := o.urgent
	if cause == cache.Resting {
		queue = o.after
	}
	c, queued := queue[key]
	if !queued && len(queue) >= maxStripes {
		return
	}
	c.all |= bit
	if cause == cache.Evicted {
		c.evicted |= bit
	}
	queue[key] = c
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// Run sends the queues until ctx ends.
func (o *Outbox) Run(ctx context.Context, store *cache.Store, to Coordinators) {
	for {
		select {
		case <-ctx.Done():
			return
		case done := <-o.flushes:
			o.Send(ctx, store, to)
			close(done)
		case <-o.wake:
		}
		for more := true; more; more = o.Send(ctx, store, to) {
			select {
			case <-ctx.Done():
				return
			case <-time.After(roundPause):
			}
		}
	}
}

// Flush returns once what is queued now has had a round, or ctx ends.
func (o *Outbox) Flush(ctx context.Context) {
	done := make(chan struct{})
	select {
	case o.flushes <- done:
	case <-ctx.Done():
	}
	select {
	case <-done:
	case <-ctx.Done():
	}
}

// report is what one coordinator is told in a round.
type report struct {
	holdings []coordinator.Holding
	evicted  int
}

// Send makes one round, and reports whether anything is left. Reports keep their
// order because only the goroutine of Run calls it.
func (o *Outbox) Send(ctx context.Context, store *cache.Store, to Coordinators) bool {
	reports := map[pagemesh.Node]report{}
	urgent, after, more := o.take()
	for resting, queue := range map[bool]map[stripe]change{false: urgent, true: after} {
		for key, c := range queue {
			if owner, ok := to.Owner(key.file, key.index); ok {
				r := reports[owner]
				r.holdings = append(r.holdings, o.holding(store, key, c.all, resting))
				r.evicted += bits.OnesCount64(uint64(c.evicted))
				reports[owner] = r
			}
		}
	}
	var senders errgroup.Group
	senders.SetLimit(maxSending)
	for owner, r := range reports {
		senders.Go(func() error {
			for part := range slices.Chunk(r.holdings, transport.MaxHoldings) {
				if err := to.Report(ctx, owner, part); err != nil {
					return err
				}
			}
			if r.evicted > 0 {
				o.sent.Add(1)
				o.blocks.Add(uint64(r.evicted))
			}
			return nil
		})
	}
	_ = senders.Wait() // the mesh has logged it, and announces afresh when the coordinator is back
	return more
}

func (o *Outbox) take() (urgent, after map[stripe]change, more bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	urgent = takeUpTo(&o.urgent, roundStripes)
	after = takeUpTo(&o.after, roundStripes-len(urgent))
	return urgent, after, len(o.urgent)+len(o.after) > 0
}

func takeUpTo(queue *map[stripe]change, n int) map[stripe]change {
	taken := map[stripe]change{}
	if len(*queue) <= n {
		taken, *queue = *queue, taken // a map keeps its memory, so start a new one
		return taken
	}
	for key, c := range *queue {
		if len(taken) == n {
			break
		}
		taken[key] = c
		delete(*queue, key)
	}
	return taken
}

func (o *Outbox) holding(store *cache.Store, key stripe, changed blocks, resting bool) coordinator.Holding {
	h := coordinator.Holding{File: key.file, Version: key.version, Resting: resting}
	files := store.Twins(key.file) // the directory does not tell them apart
	for ; changed != 0; changed &= changed - 1 {
		e := pagemesh.Extent{Block: pagemesh.Block(key.index)*pagemesh.StripeBlocks + pagemesh.Block(bits.TrailingZeros64(uint64(changed)))}
		for _, file := range files {
			e.Pages |= file.Holds(key.version, e.Block)
		}
		h.Extents = append(h.Extents, e)
	}
	if o.disk == nil {
		return h
	}
	for _, twin := range o.disk.Twins(disk.Key{File: key.file, Version: key.version, Stripe: key.index}) {
		stored := twin.Held.Pages(twin.Key)
		for i, e := range h.Extents {
			h.Extents[i].Pages |= stored.Of(e.Block)
		}
	}
	return h
}
