package coordinator

import (
	"container/list"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

// pageCache evicts the least recently used page, and keeps the news for its next batch.
type pageCache struct {
	order   list.List // of pagemesh.Extent
	places  map[pagemesh.Extent]*list.Element
	held    [100]pagemesh.Pages
	evicted [100]bool
}

func (c *pageCache) add(page pagemesh.Extent, limit int) {
	c.places[page] = c.order.PushFront(page)
	c.held[page.Block] |= page.Pages
	if c.order.Len() > limit {
		old := c.order.Remove(c.order.Back()).(pagemesh.Extent)
		delete(c.places, old)
		c.held[old.Block] &^= old.Pages
		c.evicted[old.Block] = true
	}
}

// Twelve nodes read single pages at random, and each can keep a third of the file.
func TestHolderThatIsAboutToEvictIsNamedLast(t *testing.T) {
	const cached, batch, rounds = 2048, 64, 20_000
	d, v, random := NewDirectory(1<<20), sized(100), rand.New(rand.NewPCG(1, 0))
	members, caches := nodes(12), map[pagemesh.Node]*pageCache{}
	for _, n := range members {
		caches[n] = &pageCache{places: map[pagemesh.Extent]*list.Element{}}
	}
	var misses, forwards, wrong float64
	served := map[pagemesh.Node]float64{}
	for round := range rounds {
		for i, n := range members {
			c, page := caches[n], pagemesh.Extent{Block: pagemesh.Block(random.IntN(100)), Pages: 1 << random.IntN(64)}
			if place := c.places[page]; place != nil {
				c.order.MoveToFront(place)
			} else {
				turns := d.Ask(start.Add(time.Duration(round)*time.Millisecond), n, question(v, page.Block, page.Pages)).Turns
				c.add(page, cached)
				if round >= rounds/4 {
					misses++
					for _, turn := range turns {
						forwards++
						served[turn.Holder]++
						if caches[turn.Holder].places[page] == nil {
							wrong++
						}
					}
				}
			}
			for b := 0; (round+5*i)%batch == 0 && b < len(c.held); b++ {
				if c.evicted[b] {
					d.Report(n, holding(v, pagemesh.Block(b), c.held[b]))
				}
				c.evicted[b] = false
			}
		}
	}
	// A listed page is gone for half a batch, in which two reads of three evict one.
	blind := float64(batch) / 2 * 2 / 3 / cached
	t.Logf("%.2f%% of forwards are wrong; a blind choice would make it %.2f%%", 100*wrong/forwards, 100*blind)
	if wrong/forwards > blind/2 || forwards < 0.97*misses {
		t.Errorf("of %.0f misses, %.0f are forwarded, and %.0f wrongly", misses, forwards, wrong)
	}
	for n, count := range served {
		if count > 1.5*forwards/float64(len(members)) {
			t.Errorf("%s serves %.0f of %.0f forwards", n.Name, count, forwards)
		}
	}
}
