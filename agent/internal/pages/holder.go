package pages

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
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

// Holder answers forwards.
type Holder struct {
	store *cache.Store
	disk  *disk.Tier // nil if there is none
	// hurry sends the pending discards now.
	hurry    func()
	room     *semaphore.Weighted
	rechecks errgroup.Group
	served   atomic.Uint64
	fromDisk atomic.Uint64
	pace     *rate.Limiter
}

// NewHolder returns a holder of the store's pages, which calls hurry after a wrong forward.
func NewHolder(store *cache.Store, hurry func()) *Holder {
	h := &Holder{store: store, hurry: hurry, room: semaphore.NewWeighted(MaxBytes), pace: rate.NewLimiter(rate.Inf, pagemesh.BlockSize)}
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
}

// paced waits for a forward's turn under the cap, unless that is too far off.
func (h *Holder) paced(ctx context.Context, length int) bool {
	if h.pace.Limit() == rate.Inf {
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
	file, stored := h.identify(f)
	if file == nil && stored == nil {
		return h.refuse(nil, cache.ErrMissing)
	}
	length := f.Extent.Length(f.Version.Size)
	cost := int64(max(length, leastCost))
	if !h.room.TryAcquire(cost) {
		return transport.Busy
	}
	defer h.room.Release(cost)
	if !h.paced(ctx, length) {
		return transport.Busy
	}
	data := buffer.Get(length)
	defer data.Release()

	sums, err := h.gather(ctx, file, stored, f, data.Bytes())
	if err != nil {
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
