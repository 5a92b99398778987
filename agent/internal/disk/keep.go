package disk

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

const (
	maxConfirming = 16
	// confirmTimeout keeps one silent server from holding up the files of others for long.
	confirmTimeout = 5 * time.Second
)

var errSlow = errors.New("the disk tier has not finished in time; see pagemesh status")

// Keep is part of cache.Tier.
func (t *Tier) Keep(f cache.Fetch) {
	priority := f.Epoch.File().Inode().Priority()
	if priority == policy.Never {
		return
	}
	for rest := f.Runs; len(rest) > 0; {
		stripe, n := rest[0].Extent.Block.Stripe(), 1
		for n < len(rest) && rest[n].Extent.Block.Stripe() == stripe {
			n++
		}
		t.enqueue(jobKey{KeyOf(f.ID, f.Version, stripe), f.Epoch}, rankOf(priority), f.Buffer, rest[:n])
		rest = rest[n:]
	}
}

func (t *Tier) enqueue(k jobKey, rank store.Rank, from *buffer.Buffer, runs []cache.Run) {
	if t.condition.Load().fault == nil {
		if t.queue.add(k, rank, from, runs) {
			return
		}
		t.behind()
	}
	for _, run := range runs {
		t.counts.dropped.Add(uint64(run.Extent.Length(k.Version.Size)))
	}
}

func (t *Tier) behind() {
	t.warnBehind.Do(func() {
		t.Log.Warn("the disk cannot keep up with the reads, so some data is not stored", "cure", "use a faster disk, or pagemesh warm, which waits for it")
	})
}

// Rest is part of cache.Tier.
func (t *Tier) Rest() { t.queue.hurry() }

// Adopt queues the pages of a stripe that RAM offers and the disk lacks, and counts as a use of the others.
// It reports whether any page is in neither place, and should be.
func (t *Tier) Adopt(k Key, file *cache.File) (lacking bool) {
	priority := file.Inode().Priority()
	if priority == policy.Never {
		t.forbid(k)
		return false
	} else if t.condition.Load().fault != nil {
		return false
	}
	held, all := t.Holds(k), store.Runs{{To: k.Length()}}.Pages(k)
	t.use(k, rankOf(priority))
	for i, pages := range all {
		epoch, offered := file.Offers(k.Version, pagemesh.Extent{Block: k.Block(i), Pages: pages &^ held[i]})
		for _, run := range offered {
			pages &^= run.Extent.Pages
		}
		lacking = lacking || pages&^held[i] != 0
		if len(offered) > 0 {
			t.enqueue(jobKey{k, epoch}, rankOf(priority), nil, offered)
		}
	}
	return lacking
}

// Flush returns once all that is queued now has been stored or dropped.
func (t *Tier) Flush(ctx context.Context) error {
	done, leave := t.queue.await()
	defer leave()
	t.queue.hurry()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return errSlow
	}
}

// dispatch hands the writer each ripe job, once the server has shown that its version still stands.
func (t *Tier) dispatch(ctx context.Context, confirmed chan<- *job) {
	var confirming sync.WaitGroup
	defer confirming.Wait()
	for slots := make(chan struct{}, maxConfirming); ; {
		select {
		case slots <- struct{}{}:
		case <-ctx.Done():
			return
		}
		j, ripe := t.queue.take()
		for ; j == nil; j, ripe = t.queue.take() {
			select {
			case <-t.queue.wake:
			case <-ripe:
			case <-ctx.Done():
				return
			}
		}
		confirming.Go(func() {
			defer func() { <-slots }()
			wait, cancel := context.WithTimeout(ctx, confirmTimeout)
			defer cancel()
			if j.epoch.Confirm(wait, j.read) == nil {
				select {
				case confirmed <- j:
					return
				case <-ctx.Done():
				}
			}
			t.counts.dropped.Add(uint64(j.bytes))
			t.queue.finish(j)
		})
	}
}

// write stores a confirmed job.
func (w *writer) write(ctx context.Context, j *job) {
	defer w.queue.finish(j)
	w.noteUses() // they decide what is evicted
	if j.rank > store.Normal {
		if claim, ok := w.Namespace.Locate(j.Identity()); ok {
			w.change(func(s *store.Store) error { return s.Claim(j.Key, claim) })
		}
	}
	parts, buffers := w.retrieve(ctx, j)
	// In the order of arrival they would leave gaps, and the chunks beside each would be written twice.
	slices.SortFunc(parts, func(a, b store.Part) int { return cmp.Compare(a.Offset, b.Offset) })
	// A small tier must not need all its room for one job.
	for most := int(min(w.Size/8, store.StripeSize)); len(parts) > 0; {
		n, bytes := 0, 0
		for ; n < len(parts) && bytes < most; n++ {
			bytes += len(parts[n].Data)
		}
		if !w.change(func(s *store.Store) error { return w.add(s, j, parts[:n], bytes) }) {
			w.counts.dropped.Add(uint64(bytes))
		}
		parts = parts[n:]
	}
	for _, b := range buffers {
		b.Release()
	}
}

func (w *writer) add(s *store.Store, j *job, parts []store.Part, bytes int) error {
	written, err := s.Add(j.Key, j.rank, parts)
	if errors.Is(err, store.ErrNoRoom) {
		w.counts.declined.Add(uint64(bytes))
		w.explainNoRoom(s, j.rank, bytes, err)
		if j.rank > store.Normal {
			w.WantReview()
		}
		return nil
	} else if err != nil {
		return err
	}
	w.counts.written.Add(uint64(written))
	// The node has been listed since it asked for the pages, unless RAM has lost them meanwhile.
	for _, p := range parts {
		e := pagemesh.Extents(int64(j.Stripe)*store.StripeSize+int64(p.Offset), int64(len(p.Data)))[0]
		if !j.epoch.File().Holds(j.Version, e.Block).Contains(e.Pages) {
			w.Listener.Changed(j.File, j.Version, e.Block, cache.Resting)
		}
	}
	return nil
}

// explainNoRoom says nothing of a copy that gives way to other data, which is the tier's daily work.
func (w *writer) explainNoRoom(s *store.Store, rank store.Rank, bytes int, cause error) {
	used := s.Usage()
	room, err := s.Room()
	switch {
	case errors.Is(cause, store.ErrFull), err == nil && room < w.Size-used.Bytes && used.FileBytes-used.PinnedBytes < int64(bytes):
		w.warnRoom.Do(func() {
			w.Log.Warn("the disk is full, down to its floor of free space; storing nothing more", "floor_bytes", w.Free, "cure", "free some space, or lower --cache-free")
		})
	case rank == store.Pinned:
		w.warnRoom.Do(func() {
			w.Log.Warn("pinned files fill the disk tier, and more do not fit", "cure", "raise --cache-size, or pin less")
		})
	}
}

// retrieve returns a job's parts, with the pages that it only names taken from the kernel.
func (w *writer) retrieve(ctx context.Context, j *job) (parts []store.Part, buffers []*buffer.Buffer) {
	if len(j.named) == 0 {
		return j.parts, nil
	}
	var have store.Runs
	w.change(func(s *store.Store) (err error) {
		have, err = s.Held(j.Key)
		return err
	})
	ctx, cancel := context.WithTimeout(ctx, confirmTimeout)
	defer cancel()
	parts = j.parts
	for _, n := range j.named {
		run := j.Run(n.Extent)
		if len(have.Gaps(run)) == 0 {
			continue
		}
		into := buffer.Get(run.To - run.From)
		if j.epoch.File().Copy(ctx, j.Version, n.Extent, 0, into.Bytes(), make([]pagemesh.Sum, n.Pages.Count())) != nil {
			w.counts.dropped.Add(uint64(run.To - run.From))
			w.behind()
			into.Release()
			continue
		}
		have, buffers = have.Add(run), append(buffers, into)
		parts = append(parts, store.Part{Offset: run.From, Data: into.Bytes(), Own: n.own})
	}
	return parts, buffers
}
