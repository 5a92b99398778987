package pages

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/coordinator"
)

const (
	// A holder's recipe of a stripe serves for recipeLasts, and maxRecipes are kept.
	recipeLasts = 5 * time.Second
	maxRecipes  = 64
	// maxAsked bounds the holders that are asked for one recipe.
	maxAsked = 2
)

// Recipes calls a node's disk.Tier.Answer.
type Recipes func(ctx context.Context, to pagemesh.Node, message []byte) ([]byte, error)

// onDisk is the fetcher's use of the disk tier.
type onDisk struct {
	tier          *disk.Tier
	call          Recipes
	timer         *meter.Timer
	costs         costs
	bytes, reused atomic.Uint64

	mu      sync.Mutex // guards recipes; nothing is called under it
	recipes map[disk.Key]*recipe
}

// recipe is a holder's, once ready is closed. It is empty if none has one.
type recipe struct {
	asked  time.Time
	ready  chan struct{}
	pieces disk.Recipe
}

// UseDisk puts a tier in front of the peers. It must precede the first miss.
func (f *Fetcher) UseDisk(tier *disk.Tier, call Recipes, timer *meter.Timer) {
	f.disk = &onDisk{tier: tier, call: call, timer: timer, recipes: map[disk.Key]*recipe{}}
	f.disk.costs.start()
}

// DiskBytes returns the bytes of misses that the disk has filled, and how many of those by a holder's recipe.
func (f *Fetcher) DiskBytes() (all, reused uint64) {
	if f.disk == nil {
		return 0, 0
	}
	return f.disk.bytes.Load(), f.disk.reused.Load()
}

func (j job) key(wants []disk.Want) disk.Key {
	return disk.KeyOf(j.miss.ID, j.miss.Version, wants[0].Extent.Block.Stripe())
}

// fillFromDisk lands the flights that the disk has whole, and returns the others with what each still wants.
func (j job) fillFromDisk(flights []*cache.Flight) (rest []*cache.Flight, wants []disk.Want) {
	all := make([]disk.Want, len(flights))
	for i, fl := range flights {
		all[i] = disk.Want{Extent: fl.Extent, Data: fl.Data, Missing: fl.Extent.Pages}
	}
	if j.disk == nil || j.disk.timed(func() int { return j.disk.tier.Read(j.key(all), j.miss.Priority(), all) }) == 0 {
		return flights, all
	}
	for i, fl := range flights {
		if all[i].Missing != 0 {
			rest, wants = append(rest, fl), append(wants, all[i])
			continue
		}
		fl.Source = cache.FromDisk
		fl.Place(0)
		j.miss.Land(fl, pagemesh.Sums(fl.Data), false)
	}
	return rest, wants
}

func (d *onDisk) timed(read func() int) int {
	start := time.Now()
	n := read()
	if n > 0 {
		d.timer.Since(start)
		d.costs.disk.add(n, time.Since(start))
		d.bytes.Add(uint64(n))
	}
	return n
}

// reuse fills the wanted pages whose chunks the disk has from other files, if a holder has the recipe.
func (j job) reuse(ctx context.Context, wants []disk.Want, turns []coordinator.Turn) {
	d := j.disk
	// A recipe does not say whether its holder has compared the handle.
	if d == nil || len(turns) == 0 || d.tier.Empty() || j.miss.Rivalled() {
		return
	}
	k := j.key(wants)
	r, first := d.recipeOf(k, missingBytes(wants, k.Version))
	if r == nil {
		return
	}
	if first {
		r.pieces = d.ask(ctx, k, turns)
		close(r.ready)
	}
	select {
	case <-r.ready:
	case <-ctx.Done():
		return
	}
	if len(r.pieces) > 0 {
		d.reused.Add(uint64(d.timed(func() int { return d.tier.Reuse(k, r.pieces, wants) })))
	}
}

// recipeOf returns nil if plain transfer would be faster. The first caller must fetch the recipe.
func (d *onDisk) recipeOf(k disk.Key, wanted int) (r *recipe, first bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if r = d.recipes[k]; r != nil && time.Since(r.asked) < recipeLasts {
		return r, false
	}
	if wanted >= leastSample {
		wanted = k.Length() // so long a read is part of a stream
	}
	if !d.costs.worthARecipe(wanted) {
		return nil, false
	}
	if len(d.recipes) >= maxRecipes {
		oldest := k
		for key, other := range d.recipes {
			if o := d.recipes[oldest]; o == nil || other.asked.Before(o.asked) {
				oldest = key
			}
		}
		delete(d.recipes, oldest)
	}
	r = &recipe{asked: time.Now(), ready: make(chan struct{})}
	d.recipes[k] = r
	return r, true
}

func (d *onDisk) ask(ctx context.Context, k disk.Key, turns []coordinator.Turn) disk.Recipe {
	var asked []pagemesh.Node
	for _, turn := range turns {
		if len(asked) == maxAsked || slices.Contains(asked, turn.Holder) {
			continue
		}
		asked = append(asked, turn.Holder)
		start := time.Now()
		// An error only means plain transfer: the holder may have no tier, or be of an older release.
		pieces, _ := disk.AskRecipe(k, func(message []byte) ([]byte, error) { return d.call(ctx, turn.Holder, message) })
		if d.costs.recipe.note(time.Since(start)); len(pieces) > 0 {
			return pieces
		}
	}
	return nil
}

func missingBytes(wants []disk.Want, v pagemesh.Version) (n int) {
	for _, w := range wants {
		n += pagemesh.Extent{Block: w.Extent.Block, Pages: w.Missing}.Bytes(v.Size)
	}
	return n
}
