// Package pages gets the pages that the kernel misses, and serves this node's pages to peers.
//
// A Fetcher asks its sources in order: the disk if there is one, the peers, and the origin. request.read is
// that path. To add a source, implement source and give it a place in NewFetcher's list.
//
// A miss of one block runs on its caller's goroutine from start to end. Only the disk starts another, which
// it can leave behind if the device hangs.
package pages

import (
	"context"
	"math"
	"slices"
	"sync/atomic"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
)

// source is a place that may have pages.
type source interface {
	// fill gives the request's parts what the source has of their missing pages. An error fails the request,
	// so a source that merely lacks the pages, or cannot reach them, returns none.
	fill(context.Context, *request) error
}

// read takes what each source has, and goes on with the rest. The last source, the origin, has everything.
func (r *request) read(ctx context.Context) error {
	for len(r.parts) > 0 {
		next := r.sources[0]
		r.sources = r.sources[1:]
		if err := next.fill(ctx, r); err != nil {
			r.fail()
			return err
		}
		r.completeFilled()
	}
	return nil
}

// Config describes a Fetcher.
type Config struct {
	Mesh      Mesh
	Scheduler Scheduler
	Disks     []*Disk
	// HintedStripes bounds the stripes whose hints are kept. With 0, every miss asks the coordinator.
	HintedStripes int
}

// Fetcher fills misses.
type Fetcher struct {
	scheduler            Scheduler
	sources              []source
	peers                peers
	costs                costs
	fromOrigin, fromPeer atomic.Uint64
	originShare          atomic.Uint64 // the bits of a float64
}

// NewFetcher returns a Fetcher.
func NewFetcher(c Config) *Fetcher {
	f := &Fetcher{scheduler: c.Scheduler, peers: peers{mesh: c.Mesh, hints: make(hints, c.HintedStripes)}}
	f.costs.start()
	for _, d := range c.Disks {
		f.sources = append(f.sources, d, equalChunks{d})
	}
	f.sources = append(f.sources, &f.peers, server{})
	return f
}

// SetOriginShare sets the share of blocks, from 0 to 1, that are read from the origin although a peer has them.
func (f *Fetcher) SetOriginShare(share float64) { f.originShare.Store(math.Float64bits(share)) }

// Bytes returns the bytes of misses by their source.
func (f *Fetcher) Bytes() (origin, peer uint64) { return f.fromOrigin.Load(), f.fromPeer.Load() }

// Fill fetches and ends all flights of a miss that has any, and returns their bytes.
func (f *Fetcher) Fill(ctx context.Context, m *cache.Miss, origin Origin) (int, error) {
	var err error
	// One request covers the READ, unless it crosses into another coordinator's stripe. None is long enough to reach a third.
	first := m.Flights[0].Extent.Block.Stripe()
	if n := slices.IndexFunc(m.Flights, func(fl *cache.Flight) bool { return fl.Extent.Block.Stripe() != first }); n < 0 {
		err = f.newRequest(m, m.Flights, origin).read(ctx)
	} else {
		both := [...]*request{f.newRequest(m, m.Flights[:n], origin), f.newRequest(m, m.Flights[n:], origin)}
		err = f.scheduler.Each(len(both), func(i int) error { return both[i].read(ctx) })
	}
	if err != nil {
		return 0, err
	}
	return length(m.Flights), nil
}

// FromOrigin fills p from the origin alone, unless the file ends first.
func (f *Fetcher) FromOrigin(ctx context.Context, origin Origin, p []byte, offset int64) (int, error) {
	n, err := origin.ReadAt(ctx, p, offset, len(p))
	f.fromOrigin.Add(uint64(n))
	return n, err
}

// Supply is Fill for a small file whose bytes have come along with its open, from a peer or else
// from the origin. They are of the miss's version, and confirmed.
func (f *Fetcher) Supply(m *cache.Miss, file []byte, sums []pagemesh.Sum, fromPeer bool) (n int) {
	source, count := cache.FromOrigin, &f.fromOrigin
	if fromPeer {
		source, count = cache.FromPeer, &f.fromPeer
	}
	for _, fl := range m.Flights {
		offset := fl.Extent.Offset()
		n += copy(fl.Data, file[offset:])
		fl.Source = source
		m.Complete(fl, sums[offset/pagemesh.PageSize:][:fl.Extent.Pages.Count()], false)
		m.Announce(fl)
	}
	count.Add(uint64(n))
	return n
}

func length(flights []*cache.Flight) (n int) {
	for _, fl := range flights {
		n += len(fl.Data)
	}
	return n
}
