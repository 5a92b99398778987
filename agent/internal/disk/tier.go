// Package disk is the disk tier. It puts the store behind calls that wait only
// briefly or not at all, and keeps it open through whatever befalls the disk.
//
// One goroutine, the writer, opens and changes the store. Readers use it beside
// the writer, each through a goroutine that it can leave behind.
package disk

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// Patience is the longest that a reader, the start or the end waits for the disk.
	Patience = 2 * time.Second
	// stuckAfter is how long the writer may wait for the disk before that counts as hung.
	stuckAfter = 10 * time.Second
	// maxCalls bounds the readers' calls, and so the threads that a hung disk keeps.
	maxCalls = 32
	// maxUses bounds the reads that the writer has not noted yet.
	maxUses  = 1 << 14
	maxTasks = 64
)

// Key names a stripe of a file version.
type Key = store.Key

// KeyOf names a stripe.
func KeyOf(id pagemesh.Identity, v pagemesh.Version, s pagemesh.Stripe) Key {
	return store.KeyOf(id, v, s)
}

// Config describes a tier.
type Config struct {
	Dir string
	// Size is the most bytes that it takes, and Free the least that it leaves.
	Size, Free int64
	// Listener hears of blocks that the tier has gained or lost.
	Listener cache.Listener
	// Rivalled is that of store.Config.
	Rivalled func(pagemesh.Identity) bool
	// Namespace is used only for files with a priority above normal.
	Namespace Namespace
	Log       *slog.Logger
}

// State says what the tier can do.
type State string

// The states.
const (
	Ready State = "ready"
	// ReadOnly serves what it has, and stores nothing.
	ReadOnly State = "read-only"
	// Stalled has a disk that does not answer in time.
	Stalled State = "stalled"
	// Off has no open store.
	Off State = "off"
)

// condition is the store, if one is open, and what is wrong.
type condition struct {
	store *store.Store
	fault error
}

// Tier is safe for concurrent use.
type Tier struct {
	Config
	condition atomic.Pointer[condition]
	queue     queue
	counts    counts
	announcer announcer
	ahead     ahead
	calls     chan struct{}
	// late counts the calls that nobody waits for any more. Until they are back, and restUntil has passed, readers pass by.
	late      atomic.Int32
	restUntil atomic.Int64 // a cache.Stamp
	// busy is the cache.Stamp of the writer's last progress while it uses the disk, and else 0.
	busy atomic.Int64
	// unheard says that coordinators may have unlisted what the store has, after a call that failed.
	unheard      atomic.Bool
	tasks        chan func(*writer)
	reviewWanted chan struct{}
	stop         context.CancelFunc
	running      sync.WaitGroup

	// Each of these warnings could come with every read.
	warnSlow, warnDamage, warnBehind, warnRoom rate.Sometimes

	mu   sync.Mutex // guards uses; nothing is called under it
	uses map[Key]store.Use
}

type counts struct{ written, dropped, declined, evicted, damaged, resets atomic.Uint64 }

// Open starts a tier. It fails only if the operator must choose another directory:
// on a disk that fails or is slow, the tier starts once it can.
func Open(c Config) (*Tier, error) {
	c.Log = c.Log.With("dir", c.Dir)
	t := &Tier{Config: c, calls: make(chan struct{}, maxCalls), tasks: make(chan func(*writer), maxTasks), reviewWanted: make(chan struct{}, 1)}
	for _, warning := range []*rate.Sometimes{&t.warnSlow, &t.warnDamage, &t.warnBehind, &t.warnRoom} {
		warning.Interval = time.Minute
	}
	t.condition.Store(&condition{fault: errors.New("the directory is being opened")})
	t.queue.wake, t.announcer.wake = make(chan struct{}, 1), make(chan struct{}, 1)
	ctx, stop := context.WithCancel(context.Background())
	t.stop = stop
	opened, confirmed := make(chan error, 1), make(chan *job)
	t.running.Go(func() { (&writer{Tier: t, opened: opened}).run(ctx, confirmed) })
	t.running.Go(func() { t.dispatch(ctx, confirmed) })
	t.running.Go(func() { t.announce(ctx) })
	select {
	case err := <-opened:
		if errors.Is(err, store.ErrRefused) {
			t.Close()
			return nil, err
		}
	case <-time.After(Patience):
		c.Log.Warn("the cache directory is slow to open; serving without it meanwhile")
	}
	return t, nil
}

// Drain precedes a hand-over. A worker cannot end while one of its threads waits
// for a hung disk, and programs would wait for its successor all that time.
func (t *Tier) Drain() error {
	deadline := time.Now().Add(Patience)
	t.flushBriefly()
	for ; t.Hung(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("the disk of %q does not answer, and the worker could not end; try again when it does", t.Dir)
		}
	}
	return nil
}

// Stop is Close, after a moment for what has been read to reach the disk.
func (t *Tier) Stop() {
	t.flushBriefly()
	t.Close()
}

func (t *Tier) flushBriefly() {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	_ = t.Flush(ctx) // the rest is read again when it is needed
}

// Close frees the directory, unless the disk hangs. Readers may go on, and find nothing.
func (t *Tier) Close() {
	t.stop()
	if !wait.For(wait.Go(t.running.Wait), Patience) {
		t.Log.Warn("the disk does not answer; the cache directory stays locked until this process has ended")
	}
}

// Stats is the state of a tier, with counts since it was opened, as pagemesh status --json prints it.
type Stats struct {
	// Dir, State and Fault are absent from a sum over nodes. Fault is why the state is not "ready".
	Dir   string `json:"dir,omitempty"`
	State State  `json:"state,omitempty"`
	Fault string `json:"fault,omitempty"`
	// UsedBytes, of SizeBytes, holds FileBytes: equal data is stored once.
	SizeBytes   int64 `json:"size_bytes"`
	UsedBytes   int64 `json:"used_bytes"`
	FileBytes   int64 `json:"file_bytes"`
	PinnedBytes int64 `json:"pinned_bytes"`
	// QueuedBytes wait to be stored. DroppedBytes were lost on the way, and DeclinedBytes found no room.
	QueuedBytes   uint64 `json:"queued_bytes"`
	WrittenBytes  uint64 `json:"written_bytes"`
	DroppedBytes  uint64 `json:"dropped_bytes"`
	DeclinedBytes uint64 `json:"declined_bytes"`
	EvictedBytes  uint64 `json:"evicted_bytes"`
	// ReusedBytes is the part of the misses that came from other files' chunks, by a holder's recipe.
	ReusedBytes uint64 `json:"reused_bytes"`
	// ServedBytes were read for peers.
	ServedBytes   uint64 `json:"served_bytes"`
	DamagedChunks uint64 `json:"damaged_chunks"`
	// Resets counts the times that the whole cache was lost, by damage or deletion.
	Resets uint64 `json:"resets"`
}

// Stats does not wait for the disk. It leaves ReusedBytes and ServedBytes to the reader, who knows what has been used.
func (t *Tier) Stats() Stats {
	c, n := t.condition.Load(), &t.counts
	s := Stats{
		Dir: t.Dir, State: Off, SizeBytes: t.Size, QueuedBytes: t.queue.waiting(), WrittenBytes: n.written.Load(), DroppedBytes: n.dropped.Load(),
		DeclinedBytes: n.declined.Load(), EvictedBytes: n.evicted.Load(), DamagedChunks: n.damaged.Load(), Resets: n.resets.Load(),
	}
	if c.store != nil {
		used := c.store.Usage()
		s.State, s.UsedBytes, s.FileBytes, s.PinnedBytes = Ready, used.Bytes, used.FileBytes, used.PinnedBytes
	}
	if c.fault != nil {
		s.Fault = c.fault.Error()
		if c.store != nil {
			s.State = ReadOnly
		}
	}
	if t.stalled() || t.Hung() {
		s.State, s.Fault = Stalled, "the disk has not answered within "+Patience.String()
	}
	return s
}

// Hung reports whether a call to the disk is overdue. The process may be unable to end until it is back.
func (t *Tier) Hung() bool {
	busy := cache.Stamp(t.busy.Load())
	return t.late.Load() > 0 || busy != 0 && cache.Now()-busy > cache.Stamp(stuckAfter)
}

// Fault returns why the tier stores nothing, or nil.
func (t *Tier) Fault() error {
	if fault := t.condition.Load().fault; fault != nil {
		return fmt.Errorf("the disk tier takes no changes: %w", fault)
	}
	return nil
}

func (t *Tier) stalled() bool {
	return t.late.Load() > 0 || cache.Now() < cache.Stamp(t.restUntil.Load())
}

func (t *Tier) rest() { t.restUntil.Store(int64(cache.Now()) + int64(Patience)) }

// within returns the result of a call to the store, and whether that has succeeded in time. If not, the call may still be running.
func within[T any](t *Tier, call func(*store.Store) (T, error)) (none T, done bool) {
	defer func() {
		if !done {
			t.unheard.Store(true)
		}
	}()
	s := t.condition.Load().store
	if s == nil || t.stalled() {
		return none, false
	}
	timeout := time.NewTimer(Patience)
	defer timeout.Stop()
	select {
	case t.calls <- struct{}{}:
	case <-timeout.C:
		t.rest()
		return none, false
	}
	var settled atomic.Bool // by whichever side is first
	result := make(chan T, 1)
	go func() {
		value, err := call(s)
		<-t.calls
		if err == nil {
			result <- value
		} else {
			t.report(s, err)
		}
		close(result)
		if settled.Swap(true) {
			t.rest()
			t.late.Add(-1)
		}
	}()
	select {
	case value, ok := <-result:
		return value, ok
	case <-timeout.C:
	}
	if !settled.Swap(true) {
		t.late.Add(1)
		t.warnSlow.Do(func() {
			t.Log.Warn("the disk does not answer; reading from peers and the origin until it does", "waited", Patience, "cure", "check the disk, and what else loads it")
		})
	}
	return none, false
}

func rankOf(p policy.Priority) store.Rank {
	switch p {
	case policy.Pin:
		return store.Pinned
	case policy.High:
		return store.High
	default:
		return store.Normal
	}
}

// tell has the coordinators hear of the blocks that some bytes lie in.
func (t *Tier) tell(k Key, runs store.Runs, cause cache.Cause) {
	next := 0
	for _, r := range runs {
		for next = max(next, r.From/pagemesh.BlockSize); next*pagemesh.BlockSize < r.To; next++ {
			t.Listener.Changed(k.File, k.Version, k.Block(next), cause)
		}
	}
}
