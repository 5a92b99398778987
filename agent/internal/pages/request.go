package pages

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/coordinator"
)

// request is what a miss wants of one stripe.
type request struct {
	*Fetcher
	miss   *cache.Miss
	origin Origin
	// data is where all the request's bytes go, from offset in the file on.
	data   []byte
	offset int64
	// parts are those that have not ended, and sources those that have not been asked.
	parts   []part
	sources []source

	// Once located is set, answer names the holders. It is a hint's if hinted is set, and else the coordinator's.
	located, hinted bool
	answer          coordinator.Answer

	// These spare a miss of one block two allocations.
	onlyPart [1]part
	onlyTurn [1]coordinator.Turn
}

// part is a request's pages in one block.
type part struct {
	*cache.Flight
	missing pagemesh.Pages
	sums    []pagemesh.Sum
	// forOrigin says that the block belongs to the origin's share, whoever holds it.
	forOrigin bool
	// place is the request's in the order of its stream, until this part's transfer starts.
	place *place
}

func (f *Fetcher) newRequest(m *cache.Miss, flights []*cache.Flight, origin Origin) *request {
	r := &request{Fetcher: f, miss: m, origin: origin, sources: f.sources, data: flights[0].Data[:length(flights)], offset: flights[0].Extent.Offset()}
	r.parts = slices.Grow(r.onlyPart[:0], len(flights))
	for _, fl := range flights {
		fl.Source = cache.FromDisk // see part.got
		forOrigin := rand.Float64() < math.Float64frombits(f.originShare.Load())
		r.parts = append(r.parts, part{Flight: fl, missing: fl.Extent.Pages, sums: make([]pagemesh.Sum, fl.Extent.Pages.Count()), forOrigin: forOrigin})
	}
	return r
}

// split runs step for all parts side by side, and sends each on to the remaining sources by itself.
// So a block that the origin must give does not wait for one that is parked at a holder.
func (r *request) split(ctx context.Context, step func(*part)) error {
	parts := r.parts
	r.parts = nil
	return r.scheduler.Each(len(parts), func(i int) error {
		step(&parts[i])
		one := *r
		one.parts = parts[i : i+1]
		one.completeFilled()
		return one.read(ctx)
	})
}

// completeFilled ends the parts that lack nothing, which lets the peers that wait for them go on.
func (r *request) completeFilled() {
	_, confirmed := r.origin.(Confirming)
	rest := r.parts[:0]
	for _, p := range r.parts {
		if p.missing != 0 {
			rest = append(rest, p)
			continue
		}
		p.start()
		r.miss.Complete(p.Flight, p.sums, p.Source == cache.FromOrigin && !confirmed)
		if r.hinted {
			r.miss.Announce(p.Flight)
		}
	}
	r.parts = rest
}

func (r *request) fail() {
	for _, p := range r.parts {
		p.start()
		r.miss.Fail(p.Flight)
	}
}

func (r *request) missingBytes() (n int) {
	for _, p := range r.parts {
		n += pagemesh.Extent{Block: p.Extent.Block, Pages: p.missing}.Bytes(r.miss.Version.Size)
	}
	return n
}

// room returns the memory for the bytes and the sums of a run of the part's pages.
func (p *part) room(run pagemesh.Pages) ([]byte, []pagemesh.Sum) {
	return cache.Part(p.Extent.Pages, run, p.Data, p.sums)
}

// got takes note of pages whose bytes and sums are in place.
func (p *part) got(pages pagemesh.Pages, from cache.Source) {
	p.missing &^= pages
	p.Source = min(p.Source, from)
}

// sum is got for pages that have come without their sums.
func (p *part) sum(pages pagemesh.Pages, from cache.Source) {
	for run := range pages.Runs() {
		data, sums := p.room(run)
		copy(sums, pagemesh.Sums(data))
		p.got(run, from)
	}
}

// start comes just before the part's transfer, or says that it needs none.
func (p *part) start() {
	p.place.start()
	p.place = nil
}

// Scheduler is a Fetcher's clock and its ways to wait. The simulation has its own.
type Scheduler interface {
	Now() time.Time
	// Each calls do with each number below n, side by side. Once all have returned, it returns one of their errors.
	Each(n int, do func(int) error) error
	// Wait returns once a channel is closed, or ctx has ended.
	Wait(context.Context, <-chan struct{})
}

// Goroutines is the Scheduler of a real node.
type Goroutines struct{}

// Now is part of Scheduler.
func (Goroutines) Now() time.Time { return time.Now() }

// Each is part of Scheduler.
func (Goroutines) Each(n int, do func(int) error) error {
	var group errgroup.Group
	for i := 1; i < n; i++ {
		group.Go(func() error { return do(i) })
	}
	return cmp.Or(do(0), group.Wait())
}

// Wait is part of Scheduler.
func (Goroutines) Wait(ctx context.Context, c <-chan struct{}) {
	select {
	case <-c:
	case <-ctx.Done():
	}
}
