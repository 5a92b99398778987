package pages

import (
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

func TestRecipesAreSkippedWhereTheyWouldCostTime(t *testing.T) {
	const stripe, mbPerSecond = pagemesh.StripeBlocks * pagemesh.BlockSize, 1e6
	for name, c := range map[string]struct {
		disk, peers time.Duration // MB/s
		call        time.Duration
		bytes       int
		want        bool
	}{
		"a stream on a slow link":            {800, 100, time.Millisecond, stripe, true},
		"a stream on a link beyond the disk": {150, 1000, time.Millisecond, stripe, false},
		"a page":                             {800, 100, 200 * time.Microsecond, pagemesh.PageSize, false},
		"a small file far away":              {800, 100, 50 * time.Millisecond, 1 << 20, false},
	} {
		var costs costs
		costs.start()
		for range 40 {
			costs.disk.add(mbPerSecond, time.Second/c.disk)
			costs.peers.add(mbPerSecond, time.Second/c.peers)
			costs.recipe.note(c.call)
		}
		costs.disk.add(mbPerSecond, time.Second) // one hiccup decides nothing
		if got := costs.worthARecipe(c.bytes); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
