package coordinator

import (
	"math/bits"
	"slices"
	"testing"

	"github.com/pagemesh/pagemesh"
)

// heldBy returns a directory in which some resting nodes hold all of a version.
func heldBy(holders int, v pagemesh.Version) *Directory {
	d := NewDirectory(1 << 20)
	for _, n := range nodes(holders) {
		d.Report(n, Holding{File: file, Version: v, Extents: pagemesh.Extents(0, v.Size), Resting: true})
	}
	return d
}

func wantingHints(v pagemesh.Version) Question {
	q := question(v, 0, 0b10)
	q.WantHints = true
	return q
}

func TestHintsNameOnlyWholeBlocksAtRest(t *testing.T) {
	v := pagemesh.Version{Size: 3*pagemesh.BlockSize + 100}
	for name, c := range map[string]struct {
		change func(*Directory, *Question)
		blocks uint64
	}{
		"all, with the short last block": {func(*Directory, *Question) {}, 0b1111},
		"an asker of an earlier release": {func(_ *Directory, q *Question) { q.WantHints = false }, 0},
		"a block with a gap":             {func(d *Directory, _ *Question) { d.Report(node(0), holding(v, 1, whole&^4)) }, 0b1101},
		"a block in flight":              {func(d *Directory, _ *Question) { d.Ask(start, node(0), question(v, 2, whole)) }, 0b1011},
		"the asked block in flight":      {func(d *Directory, _ *Question) { d.Ask(start, node(0), question(v, 0, whole)) }, 0},
		"an avoided holder":              {func(_ *Directory, q *Question) { q.Avoid = append(q.Avoid, "n0") }, 0},
		"a holder that has left":         {func(d *Directory, _ *Question) { d.Forget(node(0)) }, 0},
		"a question that leaves a zone":  {func(_ *Directory, q *Question) { *q, _ = q.Rest(Answer{}) }, 0},
	} {
		d, q := heldBy(1, v), wantingHints(v)
		c.change(d, &q)
		var want []Hint
		if c.blocks != 0 {
			want = []Hint{{node(0), c.blocks}}
		}
		if got := d.Ask(start, node(1), q).Hints; !slices.Equal(got, want) {
			t.Errorf("%s: the hints are %v, want %v", name, got, want)
		}
	}
	if got := heldBy(1, v).Ask(start, node(0), wantingHints(v)).Hints; len(got) > 0 {
		t.Errorf("the holder is sent to itself: %v", got)
	}
}

func TestHintsSpreadOverTheHoldersAndLeaveTheTurns(t *testing.T) {
	v := sized(pagemesh.StripeBlocks)
	for _, holders := range []int{1, 3, 12} {
		d, plain := heldBy(holders, v), heldBy(holders, v)
		hinted, load := 0, map[pagemesh.Node]int{}
		for _, asker := range nodes(holders + 100)[holders:] {
			a := d.Ask(start, asker, wantingHints(v))
			wantTurns(t, a, plain.Ask(start, asker, question(v, 0, 0b10)).Turns...)
			var covered uint64
			for _, h := range a.Hints {
				if covered&h.Blocks != 0 || bits.OnesCount64(h.Blocks) > pagemesh.StripeBlocks/len(a.Hints)+1 || len(a.Hints) > MaxHints {
					t.Fatalf("%d holders: the hints are %v", holders, a.Hints)
				}
				covered |= h.Blocks
				load[h.Holder] += int(h.Blocks >> 7 & 1)
			}
			hinted += min(1, len(a.Hints))
		}
		if hinted == 0 || hinted > hintedEach*holders {
			t.Errorf("%d holders: %d askers have hints", holders, hinted)
		}
		for holder, askers := range load {
			if askers > hintedEach {
				t.Errorf("%d holders: %d askers are sent to %s for one block", holders, askers, holder.Name)
			}
		}
	}
}

func TestHintsAreGivenAgainWhenTheEarlierHaveLapsed(t *testing.T) {
	v := sized(4)
	d := heldBy(1, v)
	for range hintedEach {
		d.Ask(start, node(1), wantingHints(v))
	}
	if now, later := d.Ask(start, node(2), wantingHints(v)), d.Ask(start.Add(HintLife), node(2), wantingHints(v)); len(now.Hints) != 0 || len(later.Hints) != 1 {
		t.Errorf("the hints are %v, and later %v", now.Hints, later.Hints)
	}
}
