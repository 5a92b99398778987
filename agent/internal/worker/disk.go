package worker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/mesh"
	"github.com/pagemesh/pagemesh/bpf"
)

// jobPatience bounds the wait of warm or evict for one batch.
const jobPatience = time.Minute

// diskTier is the worker's side of the disk tier. Its Tier is nil if there is none.
type diskTier struct{ *disk.Tier }

// openDisk follows the making of the store, holder, fetcher and mesh, and precedes
// the mesh's connection. An error fails the start, unless the supervisor insists.
func (w *worker) openDisk() error {
	d := w.settings.Disk
	if d == nil {
		return nil
	}
	tier, err := disk.Open(disk.Config{Dir: d.Dir, Size: d.Size, Free: d.Free, Listener: w.outbox, Rivalled: w.store.Rivalled, Namespace: namespace{w}, Log: w.log})
	if err != nil {
		return err
	}
	w.disk.Tier = tier
	w.store.SetTier(tier)
	w.outbox.UseDisk(tier)
	w.holder.UseDisk(tier)
	w.fetcher.UseDisk(tier, func(ctx context.Context, to pagemesh.Node, message []byte) ([]byte, error) {
		return w.mesh.Call(ctx, to, mesh.Chunks, message)
	}, &w.meter.Disk)
	w.mesh.Offer(mesh.Chunks, tier.Answer)
	return nil
}

// startDisk starts the tier's background work.
func (w *worker) startDisk() {
	if w.disk.Tier != nil {
		w.disk.Start()
		go w.disk.Review(w.member)
	}
}

// flushDisk gives what has been read a moment to reach the disk, before this worker ends.
func (w *worker) flushDisk() {
	if w.disk.Tier != nil {
		ctx, cancel := context.WithTimeout(context.Background(), disk.Patience)
		defer cancel()
		_ = w.disk.Flush(ctx) // the rest is read again when it is needed
	}
}

// leaveDisk precedes a hand-over. A worker cannot end while one of its threads waits
// for a hung disk, and programs would wait for its successor all that time.
func (w *worker) leaveDisk() error {
	deadline := time.Now().Add(disk.Patience)
	for w.flushDisk(); w.disk.Tier != nil && w.disk.Hung(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("the disk of %q does not answer, and the worker could not end; try again when it does", w.disk.Dir)
		}
	}
	return nil
}

// stopDisk frees the cache directory for the next agent. Programs may still be reading.
func (w *worker) stopDisk() {
	if w.flushDisk(); w.disk.Tier != nil {
		w.disk.Close()
	}
}

// announcer is mesh.Config.Announce.
func (w *worker) announcer() func(moved func(pagemesh.File, pagemesh.Stripe) bool) {
	return func(moved func(pagemesh.File, pagemesh.Stripe) bool) {
		if w.store.Announce(moved); w.disk.Tier != nil {
			w.disk.Announce(moved)
		}
	}
}

// diskFigures also returns the bytes of misses that the disk has filled.
func (w *worker) diskFigures() (*control.Disk, uint64) {
	if w.disk.Tier == nil {
		return nil, 0
	}
	s := w.disk.Stats()
	fetched, reused := w.fetcher.DiskBytes()
	return &control.Disk{
		Dir: w.disk.Dir, State: s.State, Fault: s.Fault,
		SizeBytes: w.disk.Size, UsedBytes: s.Bytes, FileBytes: s.FileBytes, PinnedBytes: s.PinnedBytes,
		QueuedBytes: s.Queued, WrittenBytes: s.Written, DroppedBytes: s.Dropped, DeclinedBytes: s.Declined, EvictedBytes: s.Evicted,
		ReusedBytes: reused, ServedBytes: w.holder.ServedFromDisk(), DamagedChunks: s.Damaged, Resets: s.Resets,
	}, fetched
}

func (w *worker) onDisk(k disk.Key) (stored []pagemesh.Extent) {
	if w.disk.Tier == nil {
		return nil
	}
	for i, pages := range w.disk.Holds(k) {
		if pages != 0 {
			stored = append(stored, pagemesh.Extent{Block: k.Block(i), Pages: pages})
		}
	}
	return stored
}

// keyOf names a stripe, if the user has its file open in one of this agent's mounts.
func (w *worker) keyOf(o control.OpenStripe, uid uint32) (disk.Key, bool) {
	m := w.mountOn(bpf.Device(o.Device))
	if m == nil {
		return disk.Key{}, false
	}
	id, version, ok := m.fs.Opened(o.Inode, uid)
	return disk.KeyOf(id, version, o.Stripe), ok
}

// storeOnDisk returns once the disk has what RAM offers of some stripes, as far as it has room.
// It fails if the disk takes nothing.
func (w *worker) storeOnDisk(ctx context.Context, opened []control.OpenStripe, uid uint32) (lacking []int, err error) {
	if err := checkStripes(opened); err != nil || w.disk.Tier == nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, jobPatience)
	defer cancel()
	// What has just been read is on its way already.
	if err := w.disk.Flush(ctx); err != nil {
		return nil, err
	}
	for i, o := range opened {
		if k, ok := w.keyOf(o, uid); ok {
			if file := w.store.Find(k.Identity()); file != nil && w.disk.Adopt(k, file) {
				lacking = append(lacking, i)
			}
		}
	}
	return lacking, cmp.Or(w.disk.Flush(ctx), w.disk.Fault())
}

func (w *worker) dropFromDisk(ctx context.Context, opened []control.OpenStripe, uid uint32) error {
	if err := checkStripes(opened); err != nil || w.disk.Tier == nil {
		return err
	}
	var files []pagemesh.Identity
	for _, o := range opened {
		if k, ok := w.keyOf(o, uid); ok {
			files = append(files, k.Identity())
		}
	}
	ctx, cancel := context.WithTimeout(ctx, jobPatience)
	defer cancel()
	defer w.disk.WantReview() // for the files that were at these paths before
	return w.disk.Remove(ctx, files, uid == 0)
}
