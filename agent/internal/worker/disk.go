package worker

import (
	"cmp"
	"context"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/discard"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/mesh"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/bpf"
)

// jobPatience bounds the wait of warm or evict for one batch.
const jobPatience = time.Minute

// openDisks opens the disk tier, if the settings name one. Whatever uses it takes a list,
// which is empty on a node without one. An error fails the start, unless the supervisor forces it.
func (w *worker) openDisks() error {
	d := w.settings.Disk
	if d == nil {
		return nil
	}
	// Only reads ask this, and they come after the store has been made.
	rivalled := func(id pagemesh.Identity) bool { return w.store.Rivalled(id) }
	tier, err := disk.Open(disk.Config{Dir: d.Dir, Size: d.Size, Free: d.Free, Listener: w.outbox, Rivalled: rivalled, Namespace: namespace{w}, Log: w.log})
	if err != nil {
		return err
	}
	w.mesh.Offer(mesh.Chunks, tier.Answer)
	w.disks = append(w.disks, pages.NewDisk(tier, func(ctx context.Context, to pagemesh.Node, message []byte) ([]byte, error) {
		return w.mesh.Call(ctx, to, mesh.Chunks, message)
	}, &w.meter.Disk))
	return nil
}

// makePages makes the parts that keep, fetch and serve pages, around the disks.
func (w *worker) makePages() {
	var tiers []cache.Tier
	for _, d := range w.disks {
		tiers = append(tiers, d)
	}
	w.store = cache.NewStore(w.settings.Settle, w.limits.blocks, w.outbox, tiers...)
	w.holder = pages.NewHolder(w.store, w.hurryDiscards, w.disks...)
	w.fetcher = pages.NewFetcher(pages.Config{Mesh: w.mesh, Scheduler: pages.Goroutines{}, Disks: w.disks, HintedStripes: pages.HintedStripes})
}

// startPages starts the disks' background work, and the reports of what this node holds.
func (w *worker) startPages() {
	holders := []discard.Holder{w.store}
	for _, d := range w.disks {
		holders = append(holders, d)
		d.Start()
		go d.Review(w.member)
	}
	go w.outbox.Run(w.member, w.mesh, holders...)
}

// announce is mesh.Config.Announce.
func (w *worker) announce(moved func(pagemesh.File, pagemesh.Stripe) bool) {
	w.store.Announce(moved)
	for _, d := range w.disks {
		d.Announce(moved)
	}
}

func (w *worker) onDisk(k disk.Key) (stored []pagemesh.Extent) {
	for _, d := range w.disks {
		for i, held := range d.Holds(k) {
			if held != 0 {
				stored = append(stored, pagemesh.Extent{Block: k.Block(i), Pages: held})
			}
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
	n := m.fs.Inodes.Numbered(o.Inode)
	if n == nil || n.IsDir() || !n.Opens().OpenBy(uid) { // which proves the user's right to learn of it
		return disk.Key{}, false
	}
	return disk.KeyOf(n.Pages().ID(), n.Pages().Version(), o.Stripe), true
}

// storeOnDisk returns once the disk has what RAM offers of some stripes, as far as it has room.
// It fails if the disk takes nothing.
func (w *worker) storeOnDisk(ctx context.Context, opened []control.OpenStripe, uid uint32) (lacking []int, err error) {
	if err := checkStripes(opened); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, jobPatience)
	defer cancel()
	for _, d := range w.disks {
		// What has just been read is on its way already.
		if err := d.Flush(ctx); err != nil {
			return nil, err
		}
		for i, o := range opened {
			if k, ok := w.keyOf(o, uid); ok {
				if file := w.store.Find(k.Identity()); file != nil && d.Adopt(k, file) {
					lacking = append(lacking, i)
				}
			}
		}
		err = cmp.Or(err, d.Flush(ctx), d.Fault())
	}
	return lacking, err
}

func (w *worker) dropFromDisk(ctx context.Context, opened []control.OpenStripe, uid uint32) (err error) {
	if err := checkStripes(opened); err != nil {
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
	for _, d := range w.disks {
		err = cmp.Or(err, d.Remove(ctx, files, uid == 0))
		d.WantReview() // for the files that were at these paths before
	}
	return err
}
