package discard

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/bpf"
)

// repairEvery limits the repairs after a full map, each of which looks at every block.
const repairEvery = 5 * time.Second

// Pump hands the probes' evictions to the bookkeeping.
type Pump struct {
	probes *bpf.Probes
	lost   atomic.Uint64
	delay  atomic.Int64

	mu      sync.Mutex // guards waiters
	waiters []chan struct{}
}

// NewPump returns a pump. Until it runs, evictions wait in the kernel.
func NewPump(probes *bpf.Probes) *Pump { return &Pump{probes: probes} }

// SetBatch makes evictions wait for so many blocks, but no longer than the delay.
func (p *Pump) SetBatch(blocks uint32, delay time.Duration) error {
	p.delay.Store(int64(delay))
	defer p.Hurry() // the wait that has begun has the old delay
	return p.probes.SetBatch(blocks)
}

// Lost returns the updates that the probes' maps had no room for.
func (p *Pump) Lost() uint64 { return p.lost.Load() }

// Run calls evict for each eviction, until ctx ends or the probes fail.
func (p *Pump) Run(ctx context.Context, store *cache.Store, evict func(bpf.Eviction), log *slog.Logger) error {
	var repaired time.Time
	for damaged := false; ; {
		p.mu.Lock()
		waiters := p.waiters
		p.waiters = nil
		p.mu.Unlock()
		if len(waiters) > 0 {
			p.probes.Hurry()
		}
		wait, cancel := ctx, context.CancelFunc(func() {})
		if damaged {
			wait, cancel = context.WithDeadline(ctx, repaired.Add(repairEvery))
		}
		batch, err := p.probes.Next(wait, time.Duration(p.delay.Load()))
		expired := wait.Err() != nil
		cancel()
		if ctx.Err() != nil {
			return nil
		} else if err != nil && !expired {
			return err
		}
		for _, e := range batch.Evictions {
			evict(e)
		}
		p.lost.Add(batch.Lost)
		damaged = damaged || batch.Lost > 0
		if damaged && time.Since(repaired) >= repairEvery {
			log.Info("the probes' maps were full; comparing the bookkeeping with the page cache", "lost", p.Lost())
			store.Reconcile()
			damaged, repaired = false, time.Now()
		}
		for _, w := range waiters {
			close(w)
		}
	}
}

// Hurry makes the pump take the pending evictions now.
func (p *Pump) Hurry() { p.probes.Hurry() }

// Drain returns once the evictions made so far have been handed on, or ctx ends.
func (p *Pump) Drain(ctx context.Context) {
	done := make(chan struct{})
	p.mu.Lock()
	p.waiters = append(p.waiters, done)
	p.mu.Unlock()
	p.Hurry()
	select {
	case <-done:
	case <-ctx.Done():
		p.mu.Lock()
		defer p.mu.Unlock()
		p.waiters = slices.DeleteFunc(p.waiters, func(w chan struct{}) bool { return w == done })
	}
}
