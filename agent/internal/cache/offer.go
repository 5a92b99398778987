package cache

import (
	"context"
	"errors"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

var (
	// ErrVersion is the error of a Copy of another version than the one here. Only
	// the server knows which is the later: it may have been rolled back.
	ErrVersion = errors.New("another version is cached")
	// ErrMissing is the error of a Copy of pages that are not here.
	ErrMissing = errors.New("the pages are not cached")
	// ErrInFlight is the error of a Copy that may not wait for a fetch.
	ErrInFlight = errors.New("the pages have not arrived yet")
)

// offer is the plan for one Copy: which pages come from flights, and which from the kernel.
type offer struct {
	extent  pagemesh.Extent
	data    []byte
	sums    []pagemesh.Sum
	epoch   uint64
	flights []*Flight
	cached  pagemesh.Pages
	read    Stamp
}

// Copy fills data and sums with a gapless extent of version v for a peer. It waits for fetches in flight that have a lower ticket.
func (f *File) Copy(ctx context.Context, v pagemesh.Version, e pagemesh.Extent, ticket coordinator.Ticket, data []byte, sums []pagemesh.Sum) error {
	o := &offer{extent: e, data: data, sums: sums}
	if err := f.plan(o, v); err != nil {
		return err
	}
	defer func() {
		for _, fl := range o.flights {
			fl.miss.buffer.Release()
		}
	}()
	for _, fl := range o.flights {
		if err := o.park(ctx, fl, ticket); err != nil {
			return err
		}
	}
	for run := range o.cached.Runs() {
		if err := f.retrieve(ctx, o, run); err != nil {
			return err
		}
	}
	err := f.confirm(ctx, o.epoch, o.read)
	if errors.Is(err, errChanged) {
		return ErrVersion
	}
	return err
}

func (f *File) plan(o *offer, v pagemesh.Version) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case !f.vouched():
		return ErrMissing
	case v != f.version:
		return ErrVersion
	}
	o.epoch, o.cached = f.epoch, o.extent.Pages
	for fl := f.flights; fl != nil; fl = fl.next {
		if fl.miss.epoch == f.epoch && fl.Extent.Block == o.extent.Block && fl.Extent.Pages&o.cached != 0 {
			o.flights = append(o.flights, fl)
			o.cached &^= fl.Extent.Pages
		}
	}
	if o.cached != 0 {
		b := f.block(o.extent.Block)
		if b == nil || !b.pages.Contains(o.cached) {
			return ErrMissing
		}
		o.read = b.read
		for run := range o.cached.Runs() {
			_, sums := o.part(run)
			copy(sums, b.sumsOf(run))
		}
	}
	for _, fl := range o.flights {
		fl.miss.buffer.Retain()
	}
	return nil
}

func (o *offer) part(run pagemesh.Pages) ([]byte, []pagemesh.Sum) {
	return Part(o.extent.Pages, run, o.data, o.sums)
}

// Part returns the bytes and sums of a run of pages, out of those of a whole run that contains it.
func Part(whole, run pagemesh.Pages, data []byte, sums []pagemesh.Sum) ([]byte, []pagemesh.Sum) {
	from := run.First() - whole.First()
	to := from + run.Count()
	return data[from*pagemesh.PageSize : min(len(data), to*pagemesh.PageSize)], sums[from:to]
}

// park waits for a flight, and copies the pages that it shares with the offer.
func (o *offer) park(ctx context.Context, fl *Flight, ticket coordinator.Ticket) error {
	changed, err := fl.Watch(ticket)
	for ; changed != nil; changed, err = fl.Watch(ticket) {
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if err != nil {
		return err
	}
	shared := fl.Extent.Pages & o.extent.Pages
	data, sums := o.part(shared)
	fromData, fromSums := Part(fl.Extent.Pages, shared, fl.Data, fl.sums)
	copy(data, fromData)
	copy(sums, fromSums)
	o.read = max(o.read, fl.read)
	return nil
}

// retrieve copies pages from the kernel, and checks them before they can leave
// the node: some kernels return pages whose READ is in flight, uninitialised.
func (f *File) retrieve(ctx context.Context, o *offer, run pagemesh.Pages) error {
	data, sums := o.part(run)
	e := pagemesh.Extent{Block: o.extent.Block, Pages: run}
	n, err := f.inode.Retrieve(ctx, e.Offset(), data)
	if err != nil {
		return err
	}
	if n < len(data) || !pagemesh.SumsMatch(data, sums) {
		f.Evict(e)
		return ErrMissing
	}
	return nil
}
