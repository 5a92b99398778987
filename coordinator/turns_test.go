package coordinator

import (
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

func TestCrowdFormsAChainAndThenATree(t *testing.T) {
	d, q := NewDirectory(100), question(sized(8), 0, whole)
	wantTurns(t, d.Ask(start, node(0), q))
	for i, holder := range []int{0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 6} {
		wantTurns(t, d.Ask(start, node(i+1), q), turn(holder, 0, whole))
	}
}

func TestLargeCrowdCostsOneReadAndOverloadsNobody(t *testing.T) {
	// The deepest that a node may lie: a chain of half the file's blocks, then
	// a tree, whose width is bounded by that of the ring.
	for blocks, limit := range map[int64]int{1: 10, 16: 24, 4000: 1023} {
		d, q := NewDirectory(1<<20), question(sized(blocks), 0, whole)
		load, depth := map[pagemesh.Node]int{}, map[pagemesh.Node]int{}
		wantTurns(t, d.Ask(start, node(0), q))
		for _, asker := range nodes(1024)[1:] {
			turns := d.Ask(start, asker, q).Turns
			if len(turns) != 1 {
				t.Fatalf("%d blocks: %s gets the turns %v", blocks, asker.Name, turns)
			}
			holder := turns[0].Holder
			load[holder]++
			depth[asker] = depth[holder] + 1
			if load[holder] > 2 || depth[asker] > limit {
				t.Fatalf("%d blocks: %s is asker %d of %s, at depth %d", blocks, asker.Name, load[holder], holder.Name, depth[asker])
			}
		}
	}
}

func TestAskerStaysBehindItsHolderWithinABlock(t *testing.T) {
	d, v := NewDirectory(100), sized(100)
	for _, pages := range []pagemesh.Pages{0x0f, 0xf0} {
		wantTurns(t, d.Ask(start, node(0), question(v, 0, pages)))
		for i := 1; i < 4; i++ {
			wantTurns(t, d.Ask(start, node(i), question(v, 0, pages)), turn(i-1, 0, pages))
		}
	}
}

func TestPagesAreGatheredFromSeveralHolders(t *testing.T) {
	d, v := NewDirectory(100), sized(100)
	d.Ask(start, node(0), question(v, 0, 0x00f))
	d.Ask(start, node(1), question(v, 0, 0x0f0))
	wantTurns(t, d.Ask(start, node(2), question(v, 0, 0xfff)), turn(1, 0, 0x0f0), turn(0, 0, 0x00f))
}

func TestLateReaderIsSpreadOverTheHolders(t *testing.T) {
	const holders, blocks = 4, 64
	for name, c := range map[string]struct {
		after   time.Duration
		resting bool
	}{"holders report rest": {0, true}, "holders fall quiet": {restAfter + 1, false}} {
		d, v := NewDirectory(1000), sized(blocks)
		var all []pagemesh.Extent
		for b := range pagemesh.Block(blocks) {
			all = append(all, pagemesh.Extent{Block: b, Pages: whole})
		}
		q := Question{File: file, Version: v, Wanted: all}
		for _, n := range nodes(holders) {
			d.Ask(start, n, q)
		}
		for _, n := range nodes(holders) {
			d.Report(n, Holding{File: file, Version: v, Extents: all, Resting: c.resting})
		}
		load := map[pagemesh.Node]int{}
		for _, turn := range d.Ask(start.Add(c.after), node(holders), q).Turns {
			load[turn.Holder]++
		}
		for _, n := range nodes(holders) {
			if load[n] != blocks/holders {
				t.Errorf("%s: %s serves %d blocks of %d", name, n.Name, load[n], blocks)
			}
		}
	}
}
