package prefetch

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
)

const (
	record  = 64 << 10
	records = 4096 // in the file
	// step is the distance of the reads, in records.
	step = 3
)

// openFile is one of a file in which each record is filled with its number.
type openFile struct {
	*testing.T
	cache.Inode // of which the cache needs two methods here
	Stride
	Source
	fetched atomic.Int64
	// stall has the fetches wait until they are cancelled.
	stall bool
}

func (*openFile) Keep(*pagemesh.Version)                                               {}
func (*openFile) Shareable() bool                                                      { return true }
func (*openFile) Changed(pagemesh.File, pagemesh.Version, pagemesh.Block, cache.Cause) {}

// withOpenFile runs a test, after which no buffer may be left.
func withOpenFile(t *testing.T, window int64, test func(*openFile)) {
	synctest.Test(t, func(t *testing.T) {
		f := &openFile{T: t}
		f.Limits, f.Fill = NewLimits(new(atomic.Int64)), f.fill
		f.window.Store(window)
		f.Pages = cache.NewStore(0, 1<<20, f).Add(pagemesh.Identity{}, f)
		f.View = new(f.Pages.Open(pagemesh.Version{Size: records * record}, cache.Now(), false))
		test(f)
		f.Close()
		if f.waiting() != 0 {
			t.Errorf("%d buffers are left after the close", f.waiting())
		}
	})
}

func (f *openFile) fill(ctx context.Context, m *cache.Miss) (n int, _ error) {
	f.fetched.Add(1)
	if f.stall {
		<-ctx.Done()
		m.Refuse()
		return 0, ctx.Err()
	}
	for _, fl := range m.Flights {
		n += copy(fl.Data, bytes.Repeat([]byte{byte(fl.Extent.Offset() / record)}, len(fl.Data)))
		m.Complete(fl, pagemesh.Sums(fl.Data), false)
	}
	return n, nil
}

// waiting returns the records' worth of buffers that are in use.
func (f *openFile) waiting() int64 {
	synctest.Wait()
	for used := int64(0); ; used++ {
		if f.room.TryAcquire(maxGuessed - used*record) {
			f.room.Release(maxGuessed - used*record)
			return used
		}
	}
}

// read is a READ of a record. It reports whether a guess has filled it.
func (f *openFile) read(ctx context.Context, i int64) bool {
	hit, striding := f.Note(i*record, record)
	if striding {
		f.Advance(f.Source)
	}
	if hit == nil {
		return false
	}
	into := make([]byte, record)
	n, ok := hit.Copy(ctx, into, i*record)
	if ok {
		hit.End(i*record, record)
		if n != record || bytes.Count(into, []byte{byte(i)}) != record {
			f.Errorf("record %d has %d bytes, and starts with %d", i, n, into[0])
		}
	}
	return ok
}

// stride reads some records, and returns how many were guessed.
func (f *openFile) stride(first, distance, count int64) (hits int64) {
	for i := range count {
		if f.read(f.Context(), first+i*distance) {
			hits++
		}
	}
	return hits
}

func (f *openFile) offers(i int64) bool {
	e := pagemesh.Extents(i*record, record)[0]
	return f.Pages.Holds(f.Pages.Version(), e.Block)&e.Pages != 0
}

func TestAStrideIsFetchedAheadOnceAndWithinTheFile(t *testing.T) {
	for first, distance := range map[int64]int64{records - 1 - 39*step: step, 39 * step: -step} {
		withOpenFile(t, 4<<20, func(f *openFile) {
			const want = 40 - 1 - strideSteps
			if hits := f.stride(first, distance, 40); hits != want || f.waiting() != 0 || f.fetched.Load() != want {
				f.Errorf("from %d, %d records were guessed and %d fetched, want %d", first, hits, f.fetched.Load(), want)
			}
		})
	}
}

func TestTheGuessesAreBounded(t *testing.T) {
	for window, want := range map[int64]int64{0: 0, 5 * record: 5, 1 << 30: maxGuesses} {
		withOpenFile(t, window, func(f *openFile) {
			f.stride(1, step, 40)
			if f.waiting() != want {
				f.Errorf("with a window of %d, %d guesses wait, want %d", window, f.waiting(), want)
			}
		})
	}
	withOpenFile(t, 1<<30, func(f *openFile) {
		const others = maxGuessed - 2*record
		f.room.TryAcquire(others)
		f.stride(1, step, 10)
		f.waiting()
		f.room.Release(others)
		if got := f.waiting(); got < 1 || got > 2 {
			f.Errorf("%d guesses wait in the room for 2", got)
		}
	})
}

// The kernel never gets their pages, so peers must not be sent here for them.
func TestUnusedGuessesAreWithdrawn(t *testing.T) {
	for what, end := range map[string]func(*openFile){
		"a jump":  func(f *openFile) { f.read(f.Context(), 2000) },
		"a pause": func(*openFile) { time.Sleep(guessLasts + time.Second) },
		"a close": func(f *openFile) {
			f.Close()
			f.waiting()
			f.Advance(f.Source)
		},
	} {
		withOpenFile(t, 4<<20, func(f *openFile) {
			f.stride(0, step, 10)
			if f.waiting() == 0 || !f.offers(10*step) {
				f.Fatal("nothing is guessed")
			}
			end(f)
			if f.waiting() != 0 || f.offers(10*step) || !f.offers(9*step) {
				f.Errorf("after %s %d guesses wait; the next is offered: %v; the last that was read: %v", what, f.waiting(), f.offers(10*step), f.offers(9*step))
			}
		})
	}
}

func TestAGuessIsNotUsedOnceTheFileHasChanged(t *testing.T) {
	for what, change := range map[string]func(*cache.File){
		"a new version": func(f *cache.File) { f.Observe(pagemesh.Version{Size: records * record, Ctime: 1}, cache.Now()) },
		"a writer":      func(f *cache.File) { f.Open(f.Version(), cache.Now(), true) },
	} {
		withOpenFile(t, 4<<20, func(f *openFile) {
			f.stride(0, step, 10)
			f.waiting()
			change(f.Pages)
			if hits := f.stride(10*step, step, 30); hits != 0 {
				f.Errorf("after %s, %d records were guessed", what, hits)
			}
		})
	}
}

func TestNeitherAKilledReaderNorTheCloseWaitsForAStalledFetch(t *testing.T) {
	withOpenFile(t, 4<<20, func(f *openFile) {
		f.stall = true
		f.stride(0, step, strideSteps+1)
		ctx, cancel := context.WithTimeout(f.Context(), time.Second)
		defer cancel()
		if f.read(ctx, (strideSteps+1)*step) || ctx.Err() == nil || f.waiting() == 0 {
			f.Errorf("the read has ended with %v, and %d fetches go on", ctx.Err(), f.waiting())
		}
	})
}
