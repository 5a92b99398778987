package disk

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// A step looks at stepStripes, and tells of stepBlocks at most; the next starts stepPause
	// later. That is 20,000 stripes a second, or 25 GB, whichever is less.
	stepStripes = 200
	stepBlocks  = 1000
	stepPause   = 10 * time.Millisecond
	// maxFilters bounds the changes of coordinators that wait for a pass. With more, it tells of all.
	maxFilters = 8
)

// Filter picks the stripes whose coordinator must be told.
type Filter = func(pagemesh.File, pagemesh.Stripe) bool

// announcer collects what the next pass over the store is for.
type announcer struct {
	wake chan struct{}

	mu      sync.Mutex // guards the rest
	started bool
	all     bool
	filters []Filter
}

// Start lets the announcements begin, which needs a mesh to send them to.
func (t *Tier) Start() {
	t.announcer.mu.Lock()
	t.announcer.started = true
	t.announcer.mu.Unlock()
	t.Announce(nil)
}

// Announce has the stripes that a filter picks, or all if it is nil, reported in the background.
func (t *Tier) Announce(moved Filter) {
	a := &t.announcer
	a.mu.Lock()
	defer a.mu.Unlock()
	a.all = a.all || moved == nil || len(a.filters) == maxFilters
	if a.all {
		a.filters = nil
	} else {
		a.filters = append(a.filters, moved)
	}
	if a.started {
		wait.Wake(a.wake)
	}
}

func (a *announcer) take() (picked Filter, wanted bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	all, filters := a.all, a.filters
	a.all, a.filters = false, nil
	return func(file pagemesh.File, s pagemesh.Stripe) bool {
		return all || slices.ContainsFunc(filters, func(moved Filter) bool { return moved(file, s) })
	}, all || len(filters) > 0
}

func (t *Tier) announce(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.announcer.wake:
		}
		picked, more := t.announcer.take()
		for after := (*Key)(nil); more; more = after != nil {
			after = t.step(picked, after)
			if wait.For(ctx.Done(), stepPause) {
				return
			}
		}
	}
}

// step returns the key to go on after, or nil at the end.
func (t *Tier) step(picked Filter, after *Key) *Key {
	stripes, _ := within(t, func(s *store.Store) ([]store.Stripe, error) { return s.List(after, stepStripes) })
	blocks := 0
	for i, s := range stripes {
		if s.Rank != store.Superseded && picked(s.File, s.Stripe) {
			t.tell(s.Key, s.Held, cache.Resting)
			blocks += 1 + s.Held.Bytes()/pagemesh.BlockSize
		}
		if blocks >= stepBlocks || i == stepStripes-1 {
			return &s.Key
		}
	}
	return nil
}
