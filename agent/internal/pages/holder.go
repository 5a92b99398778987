package pages

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fault"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// MaxBytes bounds the forwards in progress, parked ones included. Beyond it
	// the holder refuses: a queue would only add to the askers' wait.
	MaxBytes = 48 << 20
	// leastCost is what a small forward counts for, which bounds their number.
	leastCost      = 16 << 10
	maxRechecks    = 16
	recheckTimeout = 5 * time.Second
	// maxPacing is the longest that a forward waits for the cap on the rate.
	maxPacing = 500 * time.Millisecond
)

// Holder answers forwards from the page cache and the disks. It never reads the origin for them.
type Holder struct {
	store *cache.Store
	disks []*Disk
	// hurry sends the pending discards now.
	hurry      func()
	inProgress atomic.Int64 // bytes, as MaxBytes counts them
	rechecks   errgroup.Group
	served     atomic.Uint64
	// capped spares a node without a cap the lock of pace.
	capped atomic.Bool
	pace   *rate.Limiter
}

// NewHolder returns a holder of the store's pages, which calls hurry after a wrong forward.
func NewHolder(store *cache.Store, hurry func(), disks ...*Disk) *Holder {
	h := &Holder{store: store, hurry: hurry, disks: disks, pace: rate.NewLimiter(rate.Inf, pagemesh.BlockSize)}
	h.rechecks.SetLimit(maxRechecks)
	return h
}

// SetRate caps the bytes a second that are sent to peers. 0 lifts the cap.
func (h *Holder) SetRate(bytes int64) {
	limit := rate.Limit(bytes)
	if bytes == 0 {
		limit = rate.Inf
	}
	h.pace.SetLimit(limit)
	h.pace.SetBurst(int(max(pagemesh.BlockSize, bytes/100)))
	h.capped.Store(bytes != 0)
}

// paced waits until a forward fits under the cap, unless that is too far off.
func (h *Holder) paced(ctx context.Context, length int) bool {
	if !h.capped.Load() {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, maxPacing)
	defer cancel()
	return h.pace.WaitN(ctx, length) == nil
}

// Served returns the bytes sent to peers.
func (h *Holder) Served() uint64 { return h.served.Load() }

// Serve calls send with the pages that a forward asks for, or returns a transport.Refusal.
func (h *Holder) Serve(ctx context.Context, f transport.Forward, send func([]byte, []pagemesh.Sum) error) error {
	id, file, ok := h.identify(ctx, f)
	if !ok {
		return h.refuse(nil, cache.ErrMissing)
	}
	length := f.Extent.Length(f.Version.Size)
	cost := int64(max(length, leastCost))
	defer h.inProgress.Add(-cost)
	if h.inProgress.Add(cost) > MaxBytes || !h.paced(ctx, length) {
		return transport.Busy
	}
	data, sums := buffer.Get(length), make([]pagemesh.Sum, f.Extent.Pages.Count())
	defer data.Release()

	if err := h.gather(ctx, f, id, file, data.Bytes(), sums); err != nil {
		return h.refuse(file, err)
	}
	if fault.CorruptServing {
		data.Bytes()[length/2] ^= 1
	}
	if err := send(data.Bytes(), sums); err != nil {
		return err
	}
	h.served.Add(uint64(length))
	return nil
}

// identify returns the file that a forward means, with its bookkeeping if the page cache has any, and whether
// anything may supply it. An unknown handle matches any, unless either node knows two files with the inode number.
func (h *Holder) identify(ctx context.Context, f transport.Forward) (id pagemesh.Identity, file *cache.File, ok bool) {
	id = pagemesh.Identity{File: f.File, Handle: f.Handle}
	if id.Handle == 0 && h.store.Rivalled(id) {
		return id, nil, false
	}
	file = h.store.Find(id)
	if file == nil || f.Exact && file.ID() != id {
		return id, nil, len(h.disks) > 0
	}
	id.Handle = cmp.Or(id.Handle, file.ID().Handle)
	for _, d := range h.disks {
		// An earlier release asks, and may mean a twin that only the disk has.
		if id.Handle != f.Handle && d.hasTwin(ctx, f, func(h pagemesh.Handle) bool { return !h.Matches(id.Handle) }) {
			return id, nil, false
		}
	}
	return id, file, true
}

// gather fills data and sums from the page cache, or else from a disk and the page cache together.
func (h *Holder) gather(ctx context.Context, f transport.Forward, id pagemesh.Identity, file *cache.File, data []byte, sums []pagemesh.Sum) error {
	fromMemory := func(pages pagemesh.Pages) error {
		for run := range pages.Runs() {
			if file == nil {
				return cache.ErrMissing
			}
			data, sums := cache.Part(f.Extent.Pages, run, data, sums)
			if err := file.Copy(ctx, f.Version, pagemesh.Extent{Block: f.Extent.Block, Pages: run}, f.Ticket, data, sums); err != nil {
				return err
			}
		}
		return nil
	}
	err := fromMemory(f.Extent.Pages)
	for _, d := range h.disks {
		if !errors.Is(err, cache.ErrMissing) && !errors.Is(err, cache.ErrInFlight) {
			break
		}
		missing, bytes := d.serve(ctx, f, id, data)
		if bytes == 0 {
			continue
		}
		copy(sums, pagemesh.Sums(data))
		err = fromMemory(missing)
		if err == nil {
			d.served.Add(uint64(bytes))
		}
	}
	return err
}

func (h *Holder) refuse(file *cache.File, cause error) transport.Refusal {
	switch {
	case errors.Is(cause, cache.ErrMissing):
		h.hurry()
		return transport.Missing
	case errors.Is(cause, cache.ErrVersion):
		h.rechecks.TryGo(func() error {
			ctx, cancel := context.WithTimeout(context.Background(), recheckTimeout)
			defer cancel()
			_ = file.Recheck(ctx) // if it fails, the next forward tries again
			return nil
		})
		return transport.Stale
	default:
		return transport.Busy
	}
}
