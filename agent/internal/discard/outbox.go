// Package discard keeps the coordinators informed of what this node holds. It
// takes evictions from the probes, and sends them and announcements in batches.
package discard

import (
	"context"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/shard"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/internal/wait"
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

// Holder has pages: the page cache, or a disk.
type Holder interface {
	// AddHeld adds to each extent of one stripe the pages that are held of its block. The directory does not tell twins apart.
	AddHeld(pagemesh.File, pagemesh.Version, []pagemesh.Extent)
}

type stripe struct {
	file    pagemesh.File
	version pagemesh.Version
	index   pagemesh.Stripe
}

// blocks is a set of the blocks of one stripe.
type blocks uint64

type change struct{ all, evicted blocks }

// queue has the blocks of one kind that wait to be reported.
type queue struct {
	stripes shard.Table[stripe, map[stripe]change] // nothing is called under its locks
	length  atomic.Int64
}

// Outbox collects the blocks whose listing is out of date. It looks up what
// they hold only when it sends, so no report is older than its batch.
type Outbox struct {
	discards              bool
	losses, announcements queue
	wake                  chan struct{}
	flushes               chan chan struct{}
	sent, blocks          atomic.Uint64
}

// NewOutbox returns an outbox, which keeps quiet about evictions unless discards is set.
func NewOutbox(discards bool) *Outbox {
	return &Outbox{discards: discards, wake: make(chan struct{}, 1), flushes: make(chan chan struct{})}
}

// Sent returns the batches of discards sent, and the blocks in them.
func (o *Outbox) Sent() (batches, blocks uint64) { return o.sent.Load(), o.blocks.Load() }

// Changed queues a block. Losses go ahead of announcements.
func (o *Outbox) Changed(file pagemesh.File, v pagemesh.Version, b pagemesh.Block, cause cache.Cause) {
	key, bit := stripe{file, v, b.Stripe()}, blocks(1)<<(b%pagemesh.StripeBlocks)
	switch {
	case cause == cache.Resting:
		o.announcements.add(key, change{all: bit})
	case cause == cache.Withdrawn:
		o.losses.add(key, change{all: bit})
	case o.discards:
		o.losses.add(key, change{all: bit, evicted: bit})
	default:
		return
	}
	wait.Wake(o.wake)
}

// Run sends the queues until ctx ends.
func (o *Outbox) Run(ctx context.Context, to Coordinators, holders ...Holder) {
	for {
		select {
		case <-ctx.Done():
			return
		case done := <-o.flushes:
			o.Send(ctx, to, holders...)
			close(done)
		case <-o.wake:
		}
		for more := true; more; more = o.Send(ctx, to, holders...) {
			if wait.For(ctx.Done(), roundPause) {
				return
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
func (o *Outbox) Send(ctx context.Context, to Coordinators, holders ...Holder) bool {
	reports := map[pagemesh.Node]report{}
	room := roundStripes
	for _, q := range [...]*queue{&o.losses, &o.announcements} {
		taken := q.take(room)
		room -= len(taken)
		for key, c := range taken {
			if owner, ok := to.Owner(key.file, key.index); ok {
				r := reports[owner]
				r.holdings = append(r.holdings, holding(key, c.all, q == &o.announcements, holders))
				r.evicted += bits.OnesCount64(uint64(c.evicted))
				reports[owner] = r
			}
		}
	}
	more := o.losses.length.Load()+o.announcements.length.Load() > 0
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

func holding(key stripe, changed blocks, resting bool, holders []Holder) coordinator.Holding {
	extents := make([]pagemesh.Extent, bits.OnesCount64(uint64(changed)))
	for i := range extents {
		extents[i].Block = pagemesh.Block(key.index)*pagemesh.StripeBlocks + pagemesh.Block(bits.TrailingZeros64(uint64(changed)))
		changed &= changed - 1
	}
	for _, h := range holders {
		h.AddHeld(key.file, key.version, extents)
	}
	return coordinator.Holding{File: key.file, Version: key.version, Extents: extents, Resting: resting}
}

func (q *queue) add(key stripe, c change) {
	part := q.stripes.Lock(key)
	defer part.Unlock()
	old, queued := part.Value[key]
	if !queued {
		if q.length.Load() >= maxStripes {
			return
		}
		q.length.Add(1)
	}
	if part.Value == nil {
		part.Value = map[stripe]change{}
	}
	part.Value[key] = change{old.all | c.all, old.evicted | c.evicted}
}

// take removes up to n stripes. Each part gives its share of them, so that none waits for ever under load.
func (q *queue) take(n int) map[stripe]change {
	taken := map[stripe]change{}
	for before := -1; before < len(taken) && len(taken) < n && q.length.Load() > 0; {
		before = len(taken)
		for part := range q.stripes.All() {
			limit := min(n, len(taken)+roundStripes/shard.Count)
			for key, c := range *part {
				if len(taken) == limit {
					break
				}
				taken[key] = change{taken[key].all | c.all, taken[key].evicted | c.evicted}
				delete(*part, key)
				q.length.Add(-1)
			}
			if len(*part) == 0 {
				*part = nil // a map keeps its memory
			}
		}
	}
	return taken
}
