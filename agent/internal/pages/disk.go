package pages

import (
	"context"
	"hash/maphash"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/transport"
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

// Disk is a disk tier as a source of pages, for this node's misses and for peers.
type Disk struct {
	*disk.Tier
	call                    Recipes
	timer                   *meter.Timer
	fetched, reused, served atomic.Uint64
	// recipes has one slot for each stripe, which another may take over.
	recipes [maxRecipes]atomic.Pointer[recipe]
}

// recipe is a holder's, once ready is closed. It is empty if none has one.
type recipe struct {
	stripe disk.Key
	asked  time.Time
	ready  chan struct{}
	pieces disk.Recipe
}

var recipeSeed = maphash.MakeSeed()

// NewDisk returns a Disk that times its reads for misses with timer.
func NewDisk(tier *disk.Tier, call Recipes, timer *meter.Timer) *Disk {
	return &Disk{Tier: tier, call: call, timer: timer}
}

// Bytes returns the bytes of misses that the disk has filled, how many of those by a holder's recipe, and the bytes that it has given for peers.
func (d *Disk) Bytes() (fetched, reused, served uint64) {
	return d.fetched.Load(), d.reused.Load(), d.served.Load()
}

func (r *request) key() disk.Key {
	return disk.KeyOf(r.miss.ID, r.miss.Version, r.parts[0].Extent.Block.Stripe())
}

func (d *Disk) fill(_ context.Context, r *request) error {
	d.take(r, cache.FromDisk, func(wants []disk.Want) int { return d.Read(r.key(), r.miss.Priority(), wants) })
	return nil
}

// take gives a request the pages that read fills, and returns their bytes.
func (d *Disk) take(r *request, as cache.Source, read func([]disk.Want) int) int {
	wants := make([]disk.Want, len(r.parts))
	for i, p := range r.parts {
		wants[i] = disk.Want{Extent: p.Extent, Data: p.Data, Missing: p.missing}
	}
	start := time.Now()
	n := read(wants)
	if n == 0 {
		return 0
	}
	d.timer.Since(start)
	r.costs.disk.add(n, time.Since(start))
	d.fetched.Add(uint64(n))
	for i, w := range wants {
		r.parts[i].sum(r.parts[i].missing&^w.Missing, as)
	}
	return n
}

// equalChunks is the source of the pages whose chunks a disk has from other files, if a holder has the recipe.
type equalChunks struct{ *Disk }

func (d equalChunks) fill(ctx context.Context, r *request) error {
	// A recipe does not say whether its holder has compared the handle.
	if d.Empty() || r.miss.Rivalled() {
		return nil
	}
	r.peers.locate(ctx, r)
	if len(r.answer.Turns) == 0 {
		return nil
	}
	if pieces := d.recipeFor(ctx, r); len(pieces) > 0 {
		// They count as a peer's, since the tier has yet to store them as this file's.
		d.reused.Add(uint64(d.take(r, cache.FromPeer, func(wants []disk.Want) int { return d.Reuse(r.key(), pieces, wants) })))
	}
	return nil
}

// recipeFor returns none if plain transfer would be faster. Requests for one stripe share a call.
func (d *Disk) recipeFor(ctx context.Context, r *request) disk.Recipe {
	k, wanted := r.key(), r.missingBytes()
	if wanted >= leastSample {
		wanted = k.Length() // so long a read is part of a stream
	}
	slot := &d.recipes[maphash.Comparable(recipeSeed, k)%maxRecipes]
	for {
		known := slot.Load()
		if known != nil && known.stripe == k && time.Since(known.asked) < recipeLasts {
			select {
			case <-known.ready:
				return known.pieces
			case <-ctx.Done():
				return nil
			}
		}
		if !r.costs.worthARecipe(wanted) {
			return nil
		}
		if own := (&recipe{stripe: k, asked: time.Now(), ready: make(chan struct{})}); slot.CompareAndSwap(known, own) {
			defer close(own.ready)
			own.pieces = d.askHolders(ctx, r)
			return own.pieces
		}
	}
}

func (d *Disk) askHolders(ctx context.Context, r *request) disk.Recipe {
	var asked []pagemesh.Node
	for _, turn := range r.answer.Turns {
		if len(asked) == maxAsked || slices.Contains(asked, turn.Holder) {
			continue
		}
		asked = append(asked, turn.Holder)
		start := time.Now()
		// An error only means plain transfer: the holder may have no tier, or be of an older release.
		pieces, _ := disk.AskRecipe(r.key(), func(message []byte) ([]byte, error) { return d.call(ctx, turn.Holder, message) })
		r.costs.recipe.note(time.Since(start))
		if len(pieces) > 0 {
			return pieces
		}
	}
	return nil
}

// hasTwin reports whether the disk has a forward's stripe under a handle that match picks.
func (d *Disk) hasTwin(ctx context.Context, f transport.Forward, match func(pagemesh.Handle) bool) bool {
	transport.WillWait(ctx)
	k := disk.Key{File: f.File, Version: f.Version, Stripe: f.Extent.Block.Stripe()}
	return slices.ContainsFunc(d.Twins(k), func(s store.Stripe) bool { return match(s.Handle) })
}

// serve fills data with what the disk has of a forward, as the file id, and returns the pages that it lacks.
func (d *Disk) serve(ctx context.Context, f transport.Forward, id pagemesh.Identity, data []byte) (missing pagemesh.Pages, bytes int) {
	// A stripe that was stored without a handle would pass for any twin's.
	if f.Exact && d.hasTwin(ctx, f, func(h pagemesh.Handle) bool { return h == 0 }) {
		return f.Extent.Pages, 0
	}
	transport.WillWait(ctx)
	wants := []disk.Want{{Extent: f.Extent, Data: data, Missing: f.Extent.Pages}}
	bytes = d.Serve(disk.KeyOf(id, f.Version, f.Extent.Block.Stripe()), wants)
	return wants[0].Missing, bytes
}
