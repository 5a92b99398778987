package pages

import (
	"context"
	"errors"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/transport"
)

// UseDisk has what RAM lacks served from a tier. It must precede the first forward.
func (h *Holder) UseDisk(tier *disk.Tier) { h.disk = tier }

// gather fills data from RAM, or else from the disk and RAM together. It takes what identify has found.
func (h *Holder) gather(ctx context.Context, file *cache.File, stored *disk.Key, f transport.Forward, data []byte) (sums []pagemesh.Sum, err error) {
	if err = cache.ErrMissing; file != nil {
		sums, err = file.Copy(ctx, f.Version, f.Extent, f.Ticket, data)
	}
	if stored == nil || !errors.Is(err, cache.ErrMissing) && !errors.Is(err, cache.ErrInFlight) {
		return sums, err
	}
	wants := []disk.Want{{Extent: f.Extent, Data: data, Missing: f.Extent.Pages}}
	n := h.disk.Serve(*stored, wants)
	if n == 0 || n < len(data) && file == nil {
		return nil, err
	}
	sums = pagemesh.Sums(data)
	for run := range wants[0].Missing.Runs() {
		runData, runSums := cache.Part(f.Extent.Pages, run, data, sums)
		got, err := file.Copy(ctx, f.Version, pagemesh.Extent{Block: f.Extent.Block, Pages: run}, f.Ticket, runData)
		if err != nil {
			return nil, err
		}
		copy(runSums, got)
	}
	h.fromDisk.Add(uint64(n))
	return sums, nil
}

// ServedFromDisk returns the bytes that the disk has given for peers.
func (h *Holder) ServedFromDisk() uint64 { return h.fromDisk.Load() }
