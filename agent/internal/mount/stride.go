package mount

import (
	"context"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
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

// stride is the pattern of an open's READs.
type stride struct {
	mu sync.Mutex // guards the rest; nothing blocks under it
	// first and last are offsets, steps apart.
	first, last, steps int64
	length             int64
	// ragged says that the records are not whole pages, so each may begin or end a page away.
	ragged bool
	// next is the first step that has not been guessed.
	next    int64
	guesses []*guess
	expiry  *time.Timer
}

// guess is a READ that the kernel has not sent yet.
type guess struct {
	offset int64
	buffer *buffer.Buffer
	miss   *cache.Miss
	cancel context.CancelFunc
	done   chan struct{} // closed once n is set
	n      int           // 0 if the fetch has failed
}

// kernelPage is what the kernel rounds a READ to, which may be more than pagemesh.PageSize.
var kernelPage = int64(os.Getpagesize())

func near(a, b int64) bool { return max(a-b, b-a) <= kernelPage }

// note takes a READ, and reports whether it goes on with the pattern.
func (s *stride) note(offset, length int64) bool {
	gap := offset - s.last
	// A stream is the kernel's to follow, forwards.
	keeps := (gap < 0 || gap > s.length) && s.length > 0 && near(length, s.length)
	if keeps && s.steps > 0 {
		mean := (s.last - s.first) / s.steps
		keeps = near(gap, mean)
		s.ragged = s.ragged || gap != mean
	}
	if !keeps {
		s.first, s.steps, s.next, s.ragged, s.length = offset, -1, 0, false, length
	}
	s.ragged = s.ragged || length != s.length
	s.last, s.steps, s.length = offset, s.steps+1, max(s.length, length)
	return keeps
}

// predict returns the range of a step.
func (s *stride) predict(step int64) (offset, length int64) {
	offset, length = s.last+(step-s.steps)*(s.last-s.first)/s.steps, s.length
	if s.ragged {
		offset, length = offset&^(kernelPage-1)-kernelPage, length+3*kernelPage
	}
	return offset, length
}

// guessed fills a READ from a fetch that was made ahead, if there is one, and starts the next.
func (fs *FS) guessed(call *fusedev.Call, h *handle, into []byte, offset int64) (int, bool) {
	s := &h.stride
	s.mu.Lock()
	var hit *guess
	passed := 0
	if i := slices.IndexFunc(s.guesses, func(g *guess) bool {
		return g.offset <= offset && offset+int64(len(into)) <= g.offset+int64(len(g.buffer.Bytes()))
	}); i >= 0 {
		hit, passed = s.guesses[i], i
		s.guesses = slices.Delete(s.guesses, i, i+1)
	}
	if !s.note(offset, int64(len(into))) && hit == nil {
		passed = len(s.guesses)
	}
	fs.abandon(h, s.guesses[:passed])
	s.guesses = slices.Delete(s.guesses, 0, passed)
	fs.guessAhead(h)
	s.mu.Unlock()
	if hit == nil {
		return 0, false
	}

	select {
	case <-hit.done:
	case <-call.Done():
	}
	skip := int(offset - hit.offset)
	if call.Err() != nil || hit.n <= skip || !hit.miss.Current(&h.view) {
		fs.abandon(h, []*guess{hit})
		return 0, false
	}
	call.After(func(bool) { fs.endGuess(h, hit, offset, int64(len(into))) })
	return copy(into, hit.buffer.Bytes()[skip:hit.n]), true
}

// guessAhead fills the window, which grows as the pattern holds. The caller holds the stride's lock.
func (fs *FS) guessAhead(h *handle) {
	s := &h.stride
	if s.steps < strideSteps {
		return
	}
	window := min(maxGuesses, 2*(s.steps-strideSteps+1), fs.ReadAhead.Load()/s.length)
	version := h.cache.Version()
	for s.next = max(s.next, s.steps+1); s.next <= s.steps+window; s.next++ {
		offset, length := s.predict(s.next)
		if offset < 0 || offset >= version.Size || length > buffer.Max {
			break
		}
		if !slices.ContainsFunc(pagemesh.Extents(offset, length), func(e pagemesh.Extent) bool { return !h.cache.Holds(version, e.Block).Contains(e.Pages) }) {
			continue
		}
		g := fs.startGuess(h, offset, length)
		if g == nil {
			break
		}
		s.guesses = append(s.guesses, g)
	}
	if s.expiry == nil {
		s.expiry = time.AfterFunc(guessLasts, func() { fs.dropGuesses(h) })
	}
	s.expiry.Reset(guessLasts)
}

// startGuess returns nil if there is no room, or the pages could not be shared. Only those are sure to stay right.
func (fs *FS) startGuess(h *handle, offset, length int64) *guess {
	if !fs.backstage(h) {
		return nil
	}
	defer h.work.Done()
	if h.cache.Writing() || !fs.guessing.TryAcquire(length) {
		return nil
	}
	g := &guess{offset: offset, buffer: buffer.Get(int(length)), done: make(chan struct{})}
	if g.miss = h.cache.Begin(&h.view, false, offset, g.buffer); len(g.miss.Flights) == 0 {
		g.buffer.Release()
		fs.guessing.Release(length)
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	g.cancel = cancel
	h.work.Go(func() {
		defer close(g.done)
		g.n, _ = reader{fs, h, true}.fill(ctx, fs.modeOf(h.node), g.miss) // the READ will find the error itself
	})
	return g
}

func (fs *FS) dropGuesses(h *handle) {
	s := &h.stride
	s.mu.Lock()
	defer s.mu.Unlock()
	fs.abandon(h, s.guesses)
	if s.guesses, s.next = nil, 0; s.expiry != nil {
		s.expiry.Stop()
	}
}

func (fs *FS) abandon(h *handle, guesses []*guess) {
	for _, g := range guesses {
		g.cancel()
		go func() {
			<-g.done
			fs.endGuess(h, g, 0, 0)
		}()
	}
}

// endGuess withdraws the pages outside the range that the kernel has taken.
func (fs *FS) endGuess(h *handle, g *guess, offset, length int64) {
	taken := pagemesh.Extents(offset, length)
	g.miss.End()
	for _, fl := range g.miss.Flights {
		rest := fl.Extent
		if i := slices.IndexFunc(taken, func(e pagemesh.Extent) bool { return e.Block == rest.Block }); i >= 0 {
			rest.Pages &^= taken[i].Pages
		}
		h.cache.Evict(rest)
	}
	g.cancel()
	fs.guessing.Release(int64(len(g.buffer.Bytes())))
	g.buffer.Release()
}
