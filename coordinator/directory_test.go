package coordinator

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

const whole = ^pagemesh.Pages(0)

var (
	file  = pagemesh.File{Inode: 7}
	start = time.Unix(1e9, 0)
)

func node(i int) pagemesh.Node { return pagemesh.Node{Name: pagemesh.NodeName(fmt.Sprint("n", i))} }

func sized(blocks int64) pagemesh.Version { return pagemesh.Version{Size: blocks * pagemesh.BlockSize} }

func question(v pagemesh.Version, b pagemesh.Block, pages pagemesh.Pages) Question {
	return Question{File: file, Version: v, Wanted: []pagemesh.Extent{{Block: b, Pages: pages}}}
}

func holding(v pagemesh.Version, b pagemesh.Block, pages pagemesh.Pages) Holding {
	return Holding{File: file, Version: v, Extents: []pagemesh.Extent{{Block: b, Pages: pages}}}
}

func turn(holder int, b pagemesh.Block, pages pagemesh.Pages) Turn {
	return Turn{pagemesh.Extent{Block: b, Pages: pages}, node(holder)}
}

func wantTurns(t *testing.T, a Answer, want ...Turn) {
	t.Helper()
	if !slices.Equal(a.Turns, want) {
		t.Errorf("the turns are %v, want %v", a.Turns, want)
	}
}

// The older version may be a snapshot's, or the live one of a server that has been rolled back.
func TestVersionsAreListedApart(t *testing.T) {
	d, older, newer := NewDirectory(100), sized(4), sized(4)
	newer.Ctime++
	d.Report(node(0), holding(newer, 0, whole))
	wantTurns(t, d.Ask(start, node(1), question(older, 0, whole)))
	wantTurns(t, d.Ask(start, node(2), question(older, 0, whole)), turn(1, 0, whole))
	wantTurns(t, d.Ask(start, node(3), question(newer, 0, whole)), turn(0, 0, whole))

	d.Report(node(1), holding(older, 0, 0))
	d.Report(node(2), holding(older, 0, 0))
	if d.Listings() != 2 || d.Blocks() != 1 {
		t.Errorf("%d listings of %d blocks are left, want 2 of 1", d.Listings(), d.Blocks())
	}
}

func TestCorrections(t *testing.T) {
	v := sized(4)
	for name, c := range map[string]struct {
		correct func(*Directory)
		want    []Turn
	}{
		"refusal": {func(d *Directory) {
			q := question(v, 0, 0b0011)
			q.Failed = "n0"
			d.Ask(start, node(2), q)
			d.Report(node(2), holding(v, 0, 0))
		}, []Turn{turn(0, 0, 0b1100)}},
		"discard":    {func(d *Directory) { d.Report(node(0), holding(v, 0, 0b1001)) }, []Turn{turn(0, 0, 1), turn(0, 0, 0b1000)}},
		"withdrawal": {func(d *Directory) { d.Report(node(0), holding(v, 0, 0)) }, nil},
		"departure":  {func(d *Directory) { d.Forget(node(0)) }, nil},
		"restart":    {func(d *Directory) { d.Report(pagemesh.Node{Name: "n0", Life: 1}, holding(v, 1, 1)) }, nil},
		"departure of another life": {
			func(d *Directory) { d.Forget(pagemesh.Node{Name: "n0", Life: 1}) }, []Turn{turn(0, 0, 0b1111)}},
	} {
		t.Run(name, func(t *testing.T) {
			d := NewDirectory(100)
			d.Report(node(0), holding(v, 0, 0b1111))
			c.correct(d)
			wantTurns(t, d.Ask(start, node(1), question(v, 0, whole)), c.want...)
		})
	}
}

func TestLeastRecentlyUsedStripeGoes(t *testing.T) {
	d, v := NewDirectory(2), sized(1000)
	for _, b := range []pagemesh.Block{0, 64, 0, 128} {
		d.Report(node(0), holding(v, b, whole))
	}
	wantTurns(t, d.Ask(start, node(1), question(v, 0, whole)), turn(0, 0, whole))
	wantTurns(t, d.Ask(start, node(1), question(v, 64, whole)))
}

func TestNodesWithoutListingsTakeNoMemory(t *testing.T) {
	d := NewDirectory(10)
	for i := range 1000 {
		d.Ask(start, node(i), question(sized(1), 0, whole))
	}
	if len(d.nodes) > 10 {
		t.Errorf("the directory remembers %d nodes", len(d.nodes))
	}
}

// claim is the key of a model that never forgets: the directory may know less, never more.
type claim struct {
	holder  pagemesh.Node
	version pagemesh.Version
	block   pagemesh.Block
}

func TestRandomTraffic(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			d, members := NewDirectory(10<<(seed%6)), nodes(3+int(seed)*8)
			claims := map[claim]pagemesh.Pages{}
			now, last, dealt := start, Ticket(0), 0
			pick := func() *pagemesh.Node { return &members[random.IntN(len(members))] }
			for step := range 3000 {
				now = now.Add(time.Duration(random.IntN(300)-50) * time.Millisecond)
				who, v := pick(), sized(200)
				v.Ctime = int64(step+random.IntN(20)) / 1000
				b := []pagemesh.Block{0, 1, 64, 199}[random.IntN(4)]
				pages := []pagemesh.Pages{whole, 0xff << random.IntN(56), pagemesh.Pages(random.Uint64())}[random.IntN(3)]
				switch action := random.IntN(20); {
				case action == 0:
					d.Forget(*who)
					who.Life++
				case action < 6:
					h := holding(v, b, pages*pagemesh.Pages(action%2))
					h.Resting = action > 2
					d.Report(*who, h)
					claims[claim{*who, v, b}] = h.Extents[0].Pages
				default:
					q := question(v, b, pages)
					q.Avoid = []pagemesh.NodeName{pick().Name}
					if failed := *pick(); action < 9 {
						q.Failed = failed.Name
						claims[claim{failed, v, b}] &^= pages
					}
					a := d.Ask(now, *who, q)
					if a.Ticket <= last || a.Version != v || len(a.Turns) > maxTurns {
						t.Fatalf("step %d: after ticket %d, %+v is answered by %+v", step, last, q, a)
					}
					open := pages
					for _, turn := range a.Turns {
						h, given := turn.Holder, turn.Extent.Pages
						if h.Name == who.Name || h.Name == q.Avoid[0] || !slices.Contains(members, h) ||
							!given.IsRun() || !open.Contains(given) || !claims[claim{h, v, turn.Extent.Block}].Contains(given) {
							t.Fatalf("step %d: %s asks %+v and gets %+v", step, who.Name, q, turn)
						}
						open &^= given
					}
					claims[claim{*who, v, b}] |= pages
					last, dealt = a.Ticket, dealt+len(a.Turns)
				}
				checkStructure(t, d)
			}
			if dealt < 500 {
				t.Errorf("only %d turns were dealt", dealt)
			}
		})
	}
}

func checkStructure(t *testing.T, d *Directory) {
	t.Helper()
	blocks, listings, recent := 0, 0, 0
	for s := d.recent.next; s != &d.recent && s.next.prev == s && d.find(s.key) == s; s = s.next {
		recent++
	}
	for _, s := range d.stripes {
		for _, e := range s.entries {
			l, hasTurn := e.oldest, false
			for range e.count {
				if l.pages == 0 || l.next.prev != l || d.listing(e, l.holder) != l {
					t.Fatalf("block %d has the broken listing %+v", e.block, l)
				}
				l, hasTurn = l.next, hasTurn || l == e.turn
			}
			if l != e.oldest || !hasTurn || e.count > maxHolders(s.key.version.Blocks()) {
				t.Fatalf("the ring of %+v is broken", e)
			}
			blocks, listings = blocks+1, listings+int(e.count)
		}
	}
	if blocks != d.Blocks() || listings != d.Listings() || listings > d.limit ||
		len(d.nodes) > listings || len(d.stripes) > blocks || len(d.stripes) != recent || len(d.later) != listings-blocks {
		t.Fatalf("found %d listings of %d blocks; the directory counts %d of %d, in %d stripes, by %d nodes",
			listings, blocks, d.Listings(), d.Blocks(), len(d.stripes), len(d.nodes))
	}
}
