package catalog

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
	"github.com/pagemesh/pagemesh/transport"
)

func (n *node) Witnesses() (some []pagemesh.Node, alone bool) {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	for _, m := range n.world.nodes {
		if m != n && n.world.witnessed {
			some = append(some, m.Node)
		}
	}
	return some, !n.world.witnessed
}

// inWitnessedWorld starts with a state that all nodes have seen.
func inWitnessedWorld(t *testing.T, nodes int, terms Terms, test func(*world)) {
	inWorld(t, nodes, func(w *world) {
		w.change(func() { w.witnessed = true })
		w.allSee(w.nodes, terms, 0)
		w.wantTrips(1)
		test(w)
	})
}

func (w *world) refresh(path string, nodes ...*node) {
	r := Refresh{Serial: nodes[0].NextSerial(), Export: testExport, Path: path}
	for _, n := range nodes {
		n.Record(r)
	}
}

func TestNodeThatMissedARefreshCatchesUpBeforeItAnswers(t *testing.T) {
	for _, terms := range []Terms{frozen, hour} {
		inWitnessedWorld(t, 3, terms, func(w *world) {
			w.state.Add(1)
			w.refresh("a", w.nodes[:2]...)
			time.Sleep(TrustFor)
			w.allSee(w.nodes[2:], terms, 1)
		})
	}
}

func TestRootThatMissedARefreshHandsNothingOldToANewWorker(t *testing.T) {
	inWitnessedWorld(t, 3, frozen, func(w *world) {
		w.state.Add(1)
		w.refresh("a", w.nodes[1])
		time.Sleep(TrustFor)
		// The asker knows of no refresh.
		asker := w.nodes[2]
		asker.mu.Lock()
		asker.forgetAll(always)
		asker.mu.Unlock()
		asker.trustedUntil.Store(int64(-always))
		asker.compareAt.Store(int64(-always))
		w.allSee(w.nodes[2:], frozen, 1)
	})
}

func TestCutOffNodeTurnsToTheOriginAndKeepsItsAnswers(t *testing.T) {
	inWitnessedWorld(t, 3, frozen, func(w *world) {
		away := w.nodes[2]
		w.setDead(away, true)
		w.state.Add(1)
		w.refresh("elsewhere/x", w.nodes[:2]...)
		time.Sleep(TrustFor)
		w.allSee(w.nodes[2:], frozen, 1)
		w.allSee(w.nodes[:2], frozen, 0)
		w.setDead(away, false)
		time.Sleep(retryEvery)
		away.sees(frozen)
		time.Sleep(retryEvery)
		w.trips.Store(0)
		w.allSee(w.nodes, frozen, 0)
		w.wantTrips(0)
	})
}

func TestOldRefreshCostsALateNodeNoTrip(t *testing.T) {
	inWitnessedWorld(t, 3, frozen, func(w *world) {
		w.refresh("a", w.nodes[:2]...)
		time.Sleep(time.Second)
		w.allSee(w.nodes[:2], frozen, 0)
		time.Sleep(time.Hour)
		w.allSee(w.nodes, frozen, 0)
		w.wantTrips(1)
	})
}

func TestMissedRefreshOutlastsTheHistory(t *testing.T) {
	for _, stillAway := range []bool{true, false} {
		inWitnessedWorld(t, 3, frozen, func(w *world) {
			w.state.Add(1)
			w.refresh("a", w.nodes[:2]...)
			for i := range 2 * maxHistory {
				if path := fmt.Sprint("elsewhere/x", strings.Repeat("/long", i)); stillAway {
					w.refresh(path, w.nodes[:2]...)
				} else {
					w.refresh(path, w.nodes...)
				}
			}
			time.Sleep(TrustFor)
			w.allSee(w.nodes[2:], frozen, 1)
			w.allSee(w.nodes, frozen, 1)
			time.Sleep(TrustFor)
			w.calls.Store(0)
			w.allSee(w.nodes, frozen, 1)
			if w.calls.Load() != 6 {
				w.Errorf("%d calls to compare equal histories", w.calls.Load())
			}
		})
	}
}

func TestNewWorkerCannotVouchForTheTimeBeforeIt(t *testing.T) {
	inWitnessedWorld(t, 2, frozen, func(w *world) {
		witness := w.nodes[1]
		w.state.Add(1)
		w.refresh("a", witness)
		time.Sleep(TrustFor)
		witness.mu.Lock()
		witness.history.Refreshes, witness.started = nil, witness.now()
		witness.mu.Unlock()
		w.allSee(w.nodes[:1], frozen, 1)
	})
}

func TestAmongEarlierReleasesANodeThatWasAwayForgetsAll(t *testing.T) {
	inWitnessedWorld(t, 2, frozen, func(w *world) {
		w.change(func() {
			w.meddle = func(_ *node, r request) ([]byte, bool, error) { return nil, r.Comparison != nil, transport.Unsupported }
		})
		w.state.Add(1)
		time.Sleep(TrustFor)
		w.allSee(w.nodes[1:], frozen, 0)
		w.setDead(w.nodes[1], true)
		for range 3 {
			time.Sleep(TrustFor)
			w.allSee(w.nodes[1:], frozen, 1)
			w.setDead(w.nodes[1], false)
		}
	})
}

func FuzzComparison(f *testing.F) {
	refreshes := []Refresh{{Serial: 5, Export: testExport, Path: "a", Age: time.Hour}, {Serial: math.MaxUint64, Age: math.MaxInt64}}
	for _, h := range []*history{nil, {Refreshes: refreshes}, {refreshes, 9, Refresh{Serial: 4}}, {Floor: refreshes[1]}, {Floor: Refresh{Age: -1}}} {
		f.Add(encode(request{Comparison: &comparison{Sum: 1, History: h}}))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		defer allocs.Limit(t, len(message), 0)()
		c := New(lone{}, func(pagemesh.Export) (Export, bool) { return Export{}, false })
		c.Record(Refresh{Serial: 3, Export: testExport})
		_, _ = c.Serve(t.Context(), pagemesh.Node{}, message)
		if h := c.history.aged(c.now()); !h.valid() {
			t.Errorf("no other node would take the history %+v", h)
		}
	})
}
