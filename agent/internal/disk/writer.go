package disk

import (
	"context"
	"errors"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// checkEvery is the pace at which the free space and the directory are looked at.
	checkEvery = time.Second
	// maxBackoff is the longest between two tries at a disk that fails.
	maxBackoff = 30 * time.Second
)

var errClosed = errors.New("the agent is stopping")

// writer is the goroutine that opens and changes the store.
type writer struct {
	*Tier
	// opened takes the result of the first try.
	opened chan<- error
	dir    *store.Dir
	// store is nil unless it takes changes.
	store *store.Store
	// After a failure, retry is the time of the next try. Each failure soon after a try doubles the backoff.
	retry   time.Time
	backoff time.Duration
	logged  string
}

func (w *writer) run(ctx context.Context, confirmed <-chan *job) {
	w.open()
	ticks := time.NewTicker(checkEvery)
	defer ticks.Stop()
	defer w.busy.Store(0)
	for {
		w.busy.Store(0)
		select {
		case <-ctx.Done():
			w.noteUses()
			w.close(errClosed)
			w.release()
			return
		case j := <-confirmed:
			w.write(ctx, j)
		case task := <-w.tasks:
			task(w)
		case <-ticks.C:
			w.check()
		}
	}
}

// progress precedes each use of the disk.
func (w *writer) progress() { w.busy.Store(int64(cache.Now())) }

func (w *writer) check() {
	w.progress()
	switch {
	case w.store == nil && (time.Now().Before(w.retry) || w.condition.Load().store != nil && w.dir.ReadOnly()):
	case w.store == nil:
		w.open()
	case w.dir.Gone():
		w.fail(syscall.ENOENT)
	default:
		w.noteUses()
		w.change((*store.Store).Trim)
	}
	if w.condition.Load().store != nil && !w.stalled() && w.unheard.Swap(false) {
		w.Announce(nil)
	}
}

// open opens the store anew: for changes if it can, and else for reading.
func (w *writer) open() {
	w.progress()
	w.close(errors.New("the directory is being opened"))
	if w.dir != nil && w.dir.Gone() {
		w.release()
	}
	s, err := w.openStore()
	w.condition.Store(&condition{s, err})
	select {
	case w.opened <- err:
		w.opened = nil
		if errors.Is(err, store.ErrRefused) {
			return
		}
	default:
	}
	if s != nil {
		w.Announce(nil)
	}
	if err != nil {
		w.pause(err)
		return
	}
	w.store = s
	w.change((*store.Store).Sweep)
	w.change((*store.Store).Trim)
	w.repeat((*store.Store).Migrate)
	if w.store != nil {
		w.Log.Info("the disk tier is open", "used_bytes", s.Usage().Bytes, "size_bytes", w.Size)
	}
}

// openStore returns both a store and an error if the store is read-only.
func (w *writer) openStore() (s *store.Store, err error) {
	if w.dir == nil {
		if w.dir, err = store.Claim(w.Dir); err != nil {
			return nil, err
		}
	}
	config := store.Config{Size: w.Size, Free: w.Free, Lost: w.lost, Rivalled: w.Rivalled, Log: w.Log}
	if s, err = store.Open(w.dir, config); errors.Is(err, store.ErrDamaged) {
		if err = w.wipe(err); err == nil {
			s, err = store.Open(w.dir, config)
		}
	}
	if err != nil && !errors.Is(err, store.ErrRefused) {
		s, _ = store.OpenReadOnly(w.dir, config) // the first error is the one to report
		if s != nil && errors.Is(err, syscall.ENOSPC) {
			_ = s.Trim() // it fails, having made room for the next try
		}
	}
	return s, err
}

func (w *writer) wipe(cause error) error {
	w.counts.resets.Add(1)
	w.Log.Error("the disk tier is damaged, and starts empty", "error", cause, "cure", "if this happens again, test the disk")
	return w.dir.Wipe()
}

func (w *writer) close(why error) {
	if c := w.condition.Swap(&condition{fault: why}); c.store != nil {
		c.store.Close()
	}
	w.store = nil
}

func (w *writer) release() {
	if w.dir != nil {
		w.dir.Release()
		w.dir = nil
	}
}

// change makes one if the store takes changes, and reports whether it has succeeded.
func (w *writer) change(do func(*store.Store) error) bool {
	if w.store == nil {
		return false
	}
	w.progress()
	err := do(w.store)
	if err != nil {
		w.fail(err)
	}
	return err == nil
}

// repeat makes a change in steps, each of which counts as progress.
func (w *writer) repeat(step func(*store.Store) (more bool, err error)) {
	for more := true; more; {
		if !w.change(func(s *store.Store) (err error) {
			more, err = step(s)
			return err
		}) {
			return
		}
	}
}

// fail ends the changes to the store until it has been opened anew.
func (w *writer) fail(err error) {
	w.store = nil
	switch {
	case w.dir.Gone():
		w.counts.resets.Add(1)
		w.Log.Warn("the cache directory, or a part of it, has been deleted; the disk tier starts empty")
		w.close(errors.New("the directory has been deleted"))
		w.retry = time.Now().Add(checkEvery) // whoever deletes it may not be done
	case errors.Is(err, store.ErrDamaged):
		w.close(err)
		if err := w.wipe(err); err != nil {
			w.pause(err)
		}
	default:
		w.condition.Store(&condition{w.condition.Load().store, err})
		w.pause(err)
	}
}

func (w *writer) pause(err error) {
	if time.Since(w.retry) > maxBackoff {
		w.backoff, w.logged = 0, ""
	}
	w.backoff = min(max(2*w.backoff, checkEvery), maxBackoff)
	w.retry = time.Now().Add(w.backoff)
	cause, cure := "the disk tier cannot use its directory", "check the disk"
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		cause, cure = "the disk is full", "free some space, or raise --cache-free"
	case errors.Is(err, syscall.EROFS):
		cause, cure = "the disk is read-only", "check the disk, and mount it for writing"
	}
	if cause != w.logged {
		w.logged = cause
		w.Log.Error(cause+"; storing nothing, and trying on", "error", err, "cure", cure)
	}
}

func (w *writer) lost(k Key, runs store.Runs, why store.Loss) {
	w.progress() // one change may evict for minutes
	if why == store.Evicted {
		w.counts.evicted.Add(uint64(runs.Bytes()))
	}
	w.tell(k, runs, cache.Withdrawn)
}

// noteUses records what reads have changed: the handles of stripes, and their times of use.
func (w *writer) noteUses() {
	w.mu.Lock()
	uses := w.uses
	w.uses = nil
	w.mu.Unlock()
	w.repeat((*store.Store).Rebind)
	inOrder := slices.SortedFunc(maps.Values(uses), func(a, b store.Use) int { return a.At.Compare(b.At) })
	for some := range slices.Chunk(inOrder, 256) {
		w.change(func(s *store.Store) error { return s.Touch(some) })
	}
}

// hint gives the writer a task that may be left out, because it will come up again.
func (t *Tier) hint(task func(*writer)) { wait.Offer(t.tasks, task) }

// report tells the writer of a reader's error.
func (t *Tier) report(s *store.Store, err error) {
	t.hint(func(w *writer) {
		if w.store == s {
			w.fail(err)
		}
	})
}

// disown has pieces dropped that have failed their check.
func (t *Tier) disown(s *store.Store, k Key, bad store.Recipe, cause error) {
	t.hint(func(w *writer) {
		damaged := len(bad)
		switch {
		case w.condition.Load().store != s:
			return
		case w.store != nil && w.dir.Gone():
			w.fail(cause)
			return
		}
		w.change(func(s *store.Store) (err error) {
			damaged, err = s.Disown(k, bad)
			return err
		})
		w.counts.damaged.Add(uint64(damaged))
		if damaged > 0 {
			w.warnDamage.Do(func() {
				w.Log.Warn("chunks in the disk tier are damaged; dropping them, and reading from peers or the origin",
					"error", cause, "chunks", damaged, "cure", "unless the node has lost power or the disk was full, test the disk")
			})
		}
	})
}

// Remove drops all versions of some files. Pinned stripes stay, unless pinned is set.
func (t *Tier) Remove(ctx context.Context, files []pagemesh.Identity, pinned bool) error {
	if err := t.Flush(ctx); err != nil {
		return err
	}
	most := store.High
	if pinned {
		most = store.Pinned
	}
	result := make(chan error, 1)
	task := func(w *writer) {
		for _, file := range files {
			if !w.change(func(s *store.Store) error { return s.Remove(file, most) }) {
				result <- w.Fault()
				return
			}
		}
		result <- nil
	}
	for tasks := t.tasks; ; {
		select {
		case tasks <- task:
			tasks = nil
		case err := <-result:
			return err
		case <-ctx.Done():
			return errSlow
		}
	}
}
