package pages

import (
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
)

const (
	// leastSample is the smallest read that says anything about a rate.
	leastSample = pagemesh.BlockSize / 2
	// A recipe may name no chunk that is here, so it must cost a small share of what it could save.
	recipeShare = 8
	// One long read in tryEvery asks for a recipe anyway, since nothing else may measure the disk again.
	tryEvery = 256
	// guess stands for a block from the disk, and for a call, until they have been measured. A first sample would count a handshake.
	guess = 250 * time.Microsecond
)

// costs are what misses have taken lately.
type costs struct {
	// disk and peers are times for a block, and recipe for a call.
	disk, peers, recipe estimate
	skipped             atomic.Uint32
}

func (c *costs) start() {
	c.disk.note(guess)
	c.recipe.note(guess)
}

// estimate is a running time, or 0 before the first sample. It falls fast and
// rises slowly, so that a moment of busy cores does not pass for a slow disk.
type estimate struct{ atomic.Int64 }

func (e *estimate) note(sample time.Duration) {
	switch old, now := e.Load(), int64(sample); {
	case old == 0:
		e.Store(now)
	case now < old:
		e.Store((old + now) / 2)
	default:
		e.Store(old + min(now-old, 4*old)/16)
	}
}

func (e *estimate) add(bytes int, took time.Duration) {
	if bytes >= leastSample {
		e.note(took * pagemesh.BlockSize / time.Duration(bytes))
	}
}

// worthARecipe reports whether so many bytes would come faster from the disk, recipe and all, than from peers.
func (c *costs) worthARecipe(bytes int) bool {
	peers := c.peers.Load()
	if peers == 0 {
		return bytes >= leastSample
	}
	saved := (peers - c.disk.Load()) * int64(bytes) / pagemesh.BlockSize
	return saved > recipeShare*c.recipe.Load() || bytes >= leastSample && c.skipped.Add(1)%tryEvery == 0
}
