package ledger

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// whileTrimming runs work while the ledger is trimmed over and over, at least the given number of times.
func whileTrimming(l *Ledger, trims int, work ...func()) {
	var (
		workers sync.WaitGroup
		done    atomic.Bool
	)
	for _, each := range work {
		workers.Go(func() {
			for !done.Load() {
				each()
			}
		})
	}
	for range trims {
		l.trim()
	}
	done.Store(true)
	workers.Wait()
}

func TestTrimmingWipesNoRecord(t *testing.T) {
	l := open(t, memory(t))
	// Each record fills more than a group, so groups become empty all the time.
	text := strings.Repeat("x", 100*len(cell{}.data))
	var damaged atomic.Int64
	churn := func() {
		ref, err := Put(l, note{text}, [4]uint64{})
		length := 0
		for at := ref; at != 0 && length <= 2*len(text); at = l.cells[at].next {
			length += max(1, int(l.cells[at].length))
		}
		if err != nil || length < len(text) || length > 2*len(text) {
			damaged.Add(1)
		}
		l.Delete(ref)
	}
	kept := put(t, l, entry{text: text})
	whileTrimming(l, 2000, churn, churn)
	if damaged.Load() > 0 {
		t.Errorf("%d records were damaged", damaged.Load())
	}
	wantNotes(t, l, map[Ref]entry{kept: {text: text}})
}

// Growth would make each later trim longer, and end in ErrFull.
func TestTrimmingDoesNotMakeTheFileGrow(t *testing.T) {
	l := open(t, memory(t))
	for range groupCells - 1 {
		put(t, l, entry{})
	}
	before := l.groups.Load()
	whileTrimming(l, 2000, func() {
		ref, err := Put(l, note{}, [4]uint64{})
		if err != nil {
			t.Error(err)
		}
		l.Delete(ref)
	})
	if after := l.groups.Load(); after != before {
		t.Errorf("with two groups in use, the file has grown from %d to %d", before, after)
	}
}
