package prefetch

import (
	"math/rand/v2"
	"testing"

	"github.com/pagemesh/pagemesh"
)

// pagesOf returns the READ that the kernel sends for a record.
func pagesOf(offset, length int64) (int64, int64) {
	mask := kernelPage - 1
	return offset &^ mask, (offset+length+mask)&^mask - offset&^mask
}

func TestStridePredictsTheNextRead(t *testing.T) {
	defer func(actual int64) { kernelPage = actual }(kernelPage)
	for _, kernelPage = range []int64{4 << 10, 16 << 10, 64 << 10} {
		predictStrides(t)
	}
}

func predictStrides(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		record := 1 + random.Int64N(100_000)
		gap := record + 4*kernelPage + random.Int64N(1<<20)
		if random.IntN(2) == 0 {
			gap = -gap
		}
		start := 1<<30 + random.Int64N(1<<20)
		const steps = 100
		var (
			s    pattern
			hits int
		)
		for i := range int64(steps) {
			s.note(pagesOf(start+i*gap, record))
			if s.steps < strideSteps {
				continue
			}
			from, room := s.predict(s.steps + 1)
			if offset, length := pagesOf(start+(i+1)*gap, record); from <= offset && offset+length <= from+room {
				hits++
			}
		}
		if hits < steps*9/10 {
			t.Fatalf("pages of %d bytes, records of %d, %d apart from %d: %d of %d were predicted", kernelPage, record, gap, start, hits, steps)
		}
	}
}

func TestStreamsAndRandomReadsAreNoStrides(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for name, offset := range map[string]func(int64) int64{
		"a stream": func(i int64) int64 { return i * pagemesh.PageSize },
		"random":   func(int64) int64 { return random.Int64N(1<<20) * pagemesh.PageSize },
	} {
		var s pattern
		for i := range int64(1000) {
			s.note(offset(i), pagemesh.PageSize)
			if s.steps >= strideSteps {
				t.Fatalf("%s is a stride after %d reads", name, i)
			}
		}
	}
}

func TestWalkReadsEachEntryAheadOnce(t *testing.T) {
	var w walk
	next := int32(walkSteps + 1)
	for at := int32(1); at < 200; at++ {
		from, to := w.step(at)
		if at < walkSteps && from != to || at >= walkSteps && (from != next || to <= at+1 || to > at+1+walkAhead) {
			t.Fatalf("at %d, entries %d to %d are read ahead", at, from, to)
		}
		next = max(next, to)
	}
	for _, at := range []int32{500, 100, 300, 7} {
		if from, to := w.step(at); from != to {
			t.Errorf("after a jump to %d, entries %d to %d are read ahead", at, from, to)
		}
	}
}
