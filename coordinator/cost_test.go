package coordinator

import (
	"fmt"
	"testing"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
)

// crowded returns a directory after so many nodes have asked a question.
func crowded(askers int, q Question) *Directory {
	d := NewDirectory(1 << 20)
	for _, n := range nodes(askers) {
		d.Ask(start, n, q)
	}
	return d
}

func TestQuestionCostsTheSameHoweverManyHold(t *testing.T) {
	for _, blocks := range []int64{1, 4000} {
		// All hold the first page. Nobody holds the second, which is the longest search.
		for pages, most := range map[pagemesh.Pages]int{1: 1, 2: maxLooks} {
			for _, holders := range []int{100, 1000, 10_000} {
				d := crowded(holders, question(sized(blocks), 0, 1))
				d.looks = 0
				d.Ask(start, node(holders), question(sized(blocks), 0, pages))
				if d.looks != most {
					t.Errorf("a question for pages %b of %d holders looks at %d, want %d", pages, holders, d.looks, most)
				}
			}
		}
	}
}

// BenchmarkQuestion has one more node ask for a small file, and withdraw.
func BenchmarkQuestion(b *testing.B) {
	for _, holders := range []int{10, 100, 1000, 10_000} {
		b.Run(fmt.Sprint(holders, " holders"), func(b *testing.B) {
			d, asker := NewDirectory(1<<20), node(holders)
			q, gone := question(sized(1), 0, whole), holding(sized(1), 0, 0)
			for _, n := range nodes(holders) {
				d.Report(n, holding(sized(1), 0, whole))
			}
			b.ReportAllocs()
			for b.Loop() {
				d.Ask(start, asker, q)
				d.Report(asker, gone)
			}
		})
	}
}

func TestMemoryOfASmallFile(t *testing.T) {
	const files, most = 20_000, 280
	before, d, q := allocs.Live(), NewDirectory(1<<20), question(sized(1), 0, 1)
	for q.File.Inode = range files {
		d.Ask(start, node(0), q)
	}
	each := (allocs.Live() - before) / files
	t.Logf("%d bytes", each)
	if each > most || d.Blocks() != files {
		t.Errorf("each of %d files may take %d", d.Blocks(), most)
	}
}

func BenchmarkListingMemory(b *testing.B) {
	for b.Loop() {
		before, d := allocs.Live(), NewDirectory(1<<20)
		for _, n := range nodes(100) {
			for block := range pagemesh.Block(1000) {
				d.Ask(start, n, question(sized(4000), block, whole))
			}
		}
		b.ReportMetric(float64(allocs.Live()-before)/float64(d.Listings()), "B/listing")
	}
}

func BenchmarkRingOf10000(b *testing.B) {
	all := nodes(10_000)
	ring := NewRing(all)
	moved := ring.MovedFrom(NewRing(all[1:]))
	for name, do := range map[string]func(pagemesh.Stripe){
		"new stripe":   func(s pagemesh.Stripe) { ring.Owner(file, s) },
		"known stripe": func(s pagemesh.Stripe) { ring.Owner(file, s%64) },
		"moved":        func(s pagemesh.Stripe) { moved(file, s) },
	} {
		b.Run(name, func(b *testing.B) {
			for s := pagemesh.Stripe(0); b.Loop(); s++ {
				do(s)
			}
		})
	}
}
