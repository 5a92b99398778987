package prefetch

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
)

// The kernel reads ahead only in a stream. READs that keep a distance, as for a
// column of a matrix, are fetched ahead here, and wait in buffers for the kernel
// to ask. Pushing them into its cache could overwrite newer pages.

const (
	// strideSteps equal distances make a stride.
	strideSteps = 3
	// maxGuesses bounds one open's fetches ahead, and maxGuessed a mount's bytes.
	maxGuesses = 32
	maxGuessed = 32 << 20
	// guessLasts is how long a reader may pause before its buffers are dropped.
	guessLasts = 2 * time.Second
)

// Limits bound what a mount fetches ahead.
type Limits struct {
	window *atomic.Int64
	room   *semaphore.Weighted
}

// NewLimits returns a mount's. window is the bytes that one open may fetch ahead.
func NewLimits(window *atomic.Int64) *Limits {
	return &Limits{window, semaphore.NewWeighted(maxGuessed)}
}

// Source is an open file.
type Source struct {
	*Limits
	Pages *cache.File
	View  *cache.View
	// Fill fetches a miss, and returns its bytes.
	Fill func(context.Context, *cache.Miss) (int, error)
}

// Stride follows one open's READs. The zero value is ready to use.
type Stride struct {
	fetches sync.WaitGroup

	mu sync.Mutex // guards the rest; nothing blocks under it
	pattern
	guesses []*Guess
	expiry  *time.Timer
	closed  bool
}

// Guess is a READ that the kernel had not sent yet.
type Guess struct {
	source Source
	offset int64
	buffer *buffer.Buffer
	miss   *cache.Miss
	cancel context.CancelFunc
	done   chan struct{} // closed once n is set
	n      int           // 0 if the fetch has failed
}

// Note takes a READ. It returns the guess that covers it, or nil, and whether Advance should follow.
func (s *Stride) Note(offset, length int64) (hit *Guess, striding bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	passed := slices.IndexFunc(s.guesses, func(g *Guess) bool {
		return g.offset <= offset && offset+length <= g.offset+int64(len(g.buffer.Bytes()))
	})
	switch keeps := s.note(offset, length); {
	case passed >= 0:
		hit = s.guesses[passed]
		s.guesses = slices.Delete(s.guesses, passed, passed+1)
		s.abandon(passed)
	case !keeps:
		s.abandon(len(s.guesses))
	}
	return hit, s.steps >= strideSteps
}

// Advance fills the window, which grows as the pattern holds.
func (s *Stride) Advance(from Source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.steps < strideSteps || s.closed {
		return
	}
	window := min(maxGuesses, 2*(s.steps-strideSteps+1), from.window.Load()/s.length)
	version := from.Pages.Version()
	for s.next = max(s.next, s.steps+1); s.next <= s.steps+window; s.next++ {
		offset, length := s.predict(s.next)
		if offset < 0 || offset >= version.Size || length > buffer.Max {
			break
		}
		missing := slices.ContainsFunc(pagemesh.Extents(offset, length), func(e pagemesh.Extent) bool { return !from.Pages.Holds(version, e.Block).Contains(e.Pages) })
		if missing && !s.start(from, offset, length) {
			break
		}
	}
	if s.expiry == nil {
		s.expiry = time.AfterFunc(guessLasts, func() { s.stop(false) })
	}
	s.expiry.Reset(guessLasts)
}

// start reports false if there is no room, or the pages could not be shared. Only those are sure to stay right.
func (s *Stride) start(from Source, offset, length int64) bool {
	if from.Pages.Writing() || !from.room.TryAcquire(length) {
		return false
	}
	g := &Guess{source: from, offset: offset, buffer: buffer.Get(int(length)), done: make(chan struct{})}
	g.miss = from.Pages.Begin(from.View, false, offset, g.buffer)
	if len(g.miss.Flights) == 0 {
		g.buffer.Release()
		from.room.Release(length)
		return false
	}
	ctx, cancel := context.WithCancel(context.Background())
	g.cancel, s.guesses = cancel, append(s.guesses, g)
	s.fetches.Go(func() {
		defer close(g.done)
		g.n, _ = from.Fill(ctx, g.miss) // the READ will find the error itself
	})
	return true
}

// abandon gives up the first guesses. The caller holds mu.
func (s *Stride) abandon(count int) {
	for _, g := range s.guesses[:count] {
		g.abandon()
	}
	s.guesses = slices.Delete(s.guesses, 0, count)
}

func (s *Stride) stop(forGood bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.abandon(len(s.guesses))
	s.next, s.closed = 0, s.closed || forGood
	if s.expiry != nil {
		s.expiry.Stop()
	}
}

// Close ends the fetches, and waits until none uses the open any more.
func (s *Stride) Close() {
	s.stop(true)
	s.fetches.Wait()
}

// Copy fills a READ from the guess. If it succeeds, End must follow the reply.
func (g *Guess) Copy(ctx context.Context, into []byte, offset int64) (n int, ok bool) {
	select {
	case <-g.done:
	case <-ctx.Done():
	}
	skip := int(offset - g.offset)
	if ctx.Err() != nil || g.n <= skip || !g.miss.Current(g.source.View) {
		g.abandon()
		return 0, false
	}
	return copy(into, g.buffer.Bytes()[skip:g.n]), true
}

func (g *Guess) abandon() {
	g.cancel()
	go func() {
		<-g.done
		g.End(0, 0)
	}()
}

// End withdraws the pages outside the range that the kernel has taken.
func (g *Guess) End(offset, length int64) {
	taken := pagemesh.Extents(offset, length)
	var untaken []pagemesh.Extent
	for _, fl := range g.miss.Flights {
		rest := fl.Extent
		if i := slices.IndexFunc(taken, func(e pagemesh.Extent) bool { return e.Block == rest.Block }); i >= 0 {
			rest.Pages &^= taken[i].Pages
		}
		untaken = append(untaken, rest)
	}
	g.miss.End()
	for _, e := range untaken {
		g.source.Pages.Evict(e)
	}
	g.cancel()
	g.source.room.Release(int64(len(g.buffer.Bytes())))
	g.buffer.Release()
}
