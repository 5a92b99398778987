// One task runs at a time, so the race detector could find nothing, and it would take minutes.
//go:build !race

package simulation

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"
)

const mb = 1_000_000

func crowd(nodes int, size int64) Scenario {
	return Scenario{Nodes: nodes, Size: size, Mbit: 1000, Costs: Measured, Patience: 10 * time.Second, Seed: 1}
}

// against returns a result, and its time against that of one node alone.
func against(t *testing.T, s Scenario) (Result, float64) {
	t.Helper()
	r := Run(s)
	s.Nodes = 1
	ratio := r.Time.Seconds() / Run(s).Time.Seconds()
	t.Logf("%.2f times one node: %+v", ratio, r)
	return r, ratio
}

func TestQueueKeepsTimeAndOrder(t *testing.T) {
	q, got := queue{later: map[micros][]event{}}, []micros(nil)
	times := []micros{0, 0, 7, wheelSlots - 1, wheelSlots, wheelSlots, 3*wheelSlots + 7, 9 * wheelSlots}
	for i, when := range times {
		q.at(when, func() {
			if i != len(got) {
				t.Errorf("event %d comes in place %d", i, len(got))
			}
			got = append(got, q.now)
		})
	}
	for q.now < 10*wheelSlots {
		q.tick()
	}
	if !slices.Equal(got, times) {
		t.Errorf("the events come at %v, want %v", got, times)
	}
}

// With blocks of 22 ms, a chain's last node is 11 blocks late. The head sends four at a time.
func TestChainTakesWhatArithmeticSays(t *testing.T) {
	s := crowd(12, 100*mb)
	s.Mbit = 100
	const alone, block = 8400 * time.Millisecond, 22 * time.Millisecond
	r := Run(s)
	if r.Time < alone+11*block || r.Time > alone+15*block || r.ServerCopies != 1 || r.HolderCopies > 1.05 || r.Read != 1 || r.Failures > 0 {
		t.Errorf("the result is %+v", r)
	}
}

func TestSeedFixesTheResult(t *testing.T) {
	for _, s := range []Scenario{crowd(300, 10*mb), {Nodes: 600, Flat: true, Size: 10 * mb, Mbit: 1000, Costs: Measured, Patience: 7 * time.Second}} {
		first, second := Run(s), Run(s)
		s.Seed++
		if first != second || first == Run(s) {
			t.Errorf("two runs give %+v and %+v, or another seed the same", first, second)
		}
	}
}

func TestZonesKeepALargeCrowdInStep(t *testing.T) {
	for _, zoneSize := range []int{0, 40} {
		t.Run(fmt.Sprint("zones of ", zoneSize), func(t *testing.T) {
			t.Parallel()
			s := crowd(600, 100*mb)
			s.ZoneSize = zoneSize
			fine, ratio := against(t, s)
			if ratio > 4 || fine.ServerCopies != 1 || fine.ZoneCopies != 1 || fine.HolderCopies > 2.1 || fine.Incoming > 256 || fine.Failures > 0 {
				t.Errorf("zones of %d do not hold", zoneSize)
			}
			s.Coarse = true
			if coarse, _ := against(t, s); coarse.Time < fine.Time || coarse.ServerCopies != 1 {
				t.Errorf("with zones of %d, a coarse run is no upper bound", zoneSize)
			}
		})
	}
}

func TestFlatCrowdSwampsItsCoordinatorAndStillFinishes(t *testing.T) {
	slow, free := crowd(1000, 100_000), crowd(5000, 100_000)
	slow.Flat, free.Flat, free.Costs = true, true, Costs{}
	if r := Run(slow); r.Read != 1 || r.ServerCopies < 10 || r.Incoming >= maxIncoming {
		t.Errorf("with slow handshakes the result is %+v", r)
	}
	if r := Run(free); r.Read != 1 || r.ServerCopies < 10 || r.Incoming != maxIncoming {
		t.Errorf("with free handshakes the result is %+v", r)
	}
}

func TestSmallFileOnTenThousandNodes(t *testing.T) {
	if r := Run(crowd(10_000, 100_000)); r.Read != 1 || r.ServerCopies != 1 || r.HolderCopies > 4 || r.Failures > 0 {
		t.Errorf("the result is %+v", r)
	}
}

// withAndWithoutHints runs a crowd that reads the same single pages of a file of one stripe.
func withAndWithoutHints(t *testing.T, holders, readers int) (with, without Result) {
	t.Helper()
	s := crowd(holders+readers, 16<<20)
	s.Scattered, s.Holders, s.Patience = 300, holders, time.Minute
	with = Run(s)
	s.NoHints = true
	without = Run(s)
	t.Logf("%d holders and %d readers: with hints %+v, without %+v", holders, readers, with, without)
	if with.Read != 1 || with.Failures > 0 {
		t.Error("not all is read, or a hint was wrong")
	}
	return with, without
}

func TestHintsSpareTheQuestionsForHeldData(t *testing.T) {
	with, without := withAndWithoutHints(t, 3, 6)
	if with.Questions > without.Questions/50 || with.ServerCopies != 0 || with.HolderCopies > 2.5 {
		t.Error("the readers go on asking, or do not spread over the holders")
	}
}

func TestHintsLeaveAColdCrowdAsItIs(t *testing.T) {
	if with, without := withAndWithoutHints(t, 0, 30); with != without || with.ServerCopies != 1 {
		t.Error("hints change the result")
	}
}

func TestHintsDoNotSendACrowdToALoneHolder(t *testing.T) {
	// A few readers get hints. The others serve each other.
	if with, without := withAndWithoutHints(t, 1, 30); with.ServerCopies != 0 || with.HolderCopies > without.HolderCopies+4 {
		t.Error("the holder serves too many")
	}
}

func TestRunLeavesNoTaskBehind(t *testing.T) {
	s, before := crowd(20, 100*mb), runtime.NumGoroutine()
	s.Patience = 100 * time.Millisecond
	if r := Run(s); r.Read == 1 || runtime.NumGoroutine() > before {
		t.Errorf("%d goroutines have become %d, after %+v", before, runtime.NumGoroutine(), r)
	}
}
