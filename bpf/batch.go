package bpf

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/pagemesh/pagemesh"
)

// Eviction names pages that have left the page cache and not come back.
type Eviction struct {
	Device Device
	Inode  uint64
	Extent pagemesh.Extent
}

// Batch is the evictions since the batch before it.
type Batch struct {
	Evictions []Eviction
	// Lost counts the updates that a full map has dropped. If there are any,
	// compare what you believe to be cached with Resident.
	Lost uint64
}

// Next waits for an eviction, then for a full batch or the given delay, and
// returns the batch. While nothing is evicted, nothing wakes the caller.
func (p *Probes) Next(ctx context.Context, delay time.Duration) (Batch, error) {
	defer context.AfterFunc(ctx, p.Hurry)()
	if err := p.await(delay); err != nil {
		return Batch{}, err
	}
	if err := ctx.Err(); err != nil {
		return Batch{}, err
	}
	return p.take()
}

// Hurry makes the current or next call of Next return at once.
func (p *Probes) Hurry() { _ = p.bell.Flush() } // fails only once the probes are closed

func (p *Probes) await(delay time.Duration) error {
	var (
		counters probesCounters
		taken    uint64
	)
	if err := errors.Join(p.maps.Counters.Lookup(uint32(0), &counters), p.maps.Taken.Lookup(uint32(0), &taken)); err != nil {
		return err
	}
	// The bell may have stayed silent for blocks noted while the last batch was taken.
	var due time.Time
	if counters.Noted != taken || counters.Overflows != p.overflows {
		due = time.Now().Add(delay)
	}
	for {
		p.bell.SetDeadline(due)
		ring, err := p.bell.Read()
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, ringbuf.ErrFlushed):
			return nil
		case err != nil:
			return err
		case ring.RawSample[0] != 0:
			return nil
		case due.IsZero():
			due = time.Now().Add(delay)
		}
	}
}

func (p *Probes) take() (Batch, error) {
	var counters probesCounters
	if err := p.maps.Counters.Lookup(uint32(0), &counters); err != nil {
		return Batch{}, err
	}
	if err := p.maps.Taken.Put(uint32(0), counters.Noted); err != nil {
		return Batch{}, err
	}
	batch := Batch{Lost: counters.Overflows - p.overflows}
	p.overflows = counters.Overflows

	var (
		cursor ebpf.MapBatchCursor
		keys   [512]probesBlockKey
		pages  [len(keys)]uint64
	)
	for {
		n, err := p.maps.Evicted.BatchLookupAndDelete(&cursor, keys[:], pages[:], nil)
		for i, key := range keys[:n] {
			if pages[i] != 0 {
				extent := pagemesh.Extent{Block: pagemesh.Block(key.Block), Pages: pagemesh.Pages(pages[i])}
				batch.Evictions = append(batch.Evictions, Eviction{fromKernel(key.Device), key.Inode, extent})
			}
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return batch, nil
		}
		if err != nil {
			return batch, err
		}
	}
}
