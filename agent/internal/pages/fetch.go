// Package pages gets the pages that the kernel misses, and serves pages of this node to peers.
package pages

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

// Mesh reaches the other nodes. Every call ends after a bounded wait.
type Mesh interface {
	// Ask returns an answer without turns if no coordinator can be reached.
	Ask(context.Context, coordinator.Question) coordinator.Answer
	Forward(context.Context, pagemesh.Node, transport.Forward, []byte, []pagemesh.Sum) error
}

// Origin is one open of a file at the origin.
type Origin interface {
	// ReadAt reads into p until it has at least the given number of bytes, or the file ends.
	ReadAt(ctx context.Context, p []byte, offset int64, atLeast int) (int, error)
}

// Confirming is an Origin that has the server show the version again after each read.
type Confirming interface {
	Origin
	Confirms()
}

// ErrShrunk is the error of a miss that found the file shorter than its version says.
var ErrShrunk = errors.New("the file has shrunk")

// Fetcher fills misses.
type Fetcher struct {
	mesh                 Mesh
	disk                 *onDisk // nil without a tier
	fromOrigin, fromPeer atomic.Uint64
	originShare          atomic.Uint64 // the bits of a float64
	order                order
}

// NewFetcher returns a Fetcher.
func NewFetcher(mesh Mesh) *Fetcher { return &Fetcher{mesh: mesh} }

// SetOriginShare sets the share of blocks, from 0 to 1, that are read from the origin although a peer has them.
func (f *Fetcher) SetOriginShare(share float64) { f.originShare.Store(math.Float64bits(share)) }

// Bytes returns the bytes of misses by their source.
func (f *Fetcher) Bytes() (origin, peer uint64) { return f.fromOrigin.Load(), f.fromPeer.Load() }

// FromOrigin fills p from the origin alone, unless the file ends first.
func (f *Fetcher) FromOrigin(ctx context.Context, origin Origin, p []byte, offset int64) (int, error) {
	n, err := origin.ReadAt(ctx, p, offset, len(p))
	f.fromOrigin.Add(uint64(n))
	return n, err
}

// Fill fetches and ends all flights of a miss, and returns their bytes.
func (f *Fetcher) Fill(ctx context.Context, m *cache.Miss, origin Origin) (int, error) {
	j := job{f, m, origin}
	var group errgroup.Group
	// One question covers the READ, unless it crosses into another coordinator's stripe.
	for rest := m.Flights; len(rest) > 0; {
		stripe, n := rest[0].Extent.Block.Stripe(), 1
		for n < len(rest) && rest[n].Extent.Block.Stripe() == stripe {
			n++
		}
		flights := rest[:n]
		if rest = rest[n:]; len(rest) > 0 {
			group.Go(func() error { return j.fillStripe(ctx, flights) })
		} else if err := errors.Join(j.fillStripe(ctx, flights), group.Wait()); err != nil {
			return 0, err
		}
	}
	return length(m.Flights), nil
}

type job struct {
	*Fetcher
	miss   *cache.Miss
	origin Origin
}

func (j job) unconfirmed() bool {
	_, confirms := j.origin.(Confirming)
	return !confirms
}

func (j job) fillStripe(ctx context.Context, all []*cache.Flight) error {
	flights, wants := j.fillFromDisk(all)
	if len(flights) == 0 {
		return nil
	}
	place := j.order.join(j.miss.ID, all[0].Extent.Offset(), length(all), len(flights))
	q := coordinator.Question{File: j.miss.ID.File, Version: j.miss.Version}
	for _, fl := range flights {
		q.Wanted = append(q.Wanted, fl.Extent)
	}
	answer := j.mesh.Ask(ctx, q)
	if len(answer.Turns) == 0 && missingBytes(wants, j.miss.Version) == length(all) {
		place.await(ctx)
		place.start(len(flights))
		return j.fillFromOrigin(ctx, flights)
	}
	for _, fl := range flights {
		fl.Place(answer.TicketFor(fl.Extent.Block))
	}
	j.reuse(ctx, wants, answer.Turns)
	place.await(ctx)

	start := time.Now()
	fill := func(i int) error {
		place.start(1)
		return j.fillFlight(ctx, flights[i], wants[i].Missing, answer)
	}
	var group errgroup.Group
	for i := 1; i < len(flights); i++ {
		group.Go(func() error { return fill(i) })
	}
	err := cmp.Or(fill(0), group.Wait())
	if j.disk != nil && !slices.ContainsFunc(flights, func(fl *cache.Flight) bool { return fl.Source != cache.FromPeer }) {
		j.disk.costs.peers.add(missingBytes(wants, j.miss.Version), time.Since(start))
	}
	return err
}

// fillFromOrigin reads neighbouring flights in one call.
func (j job) fillFromOrigin(ctx context.Context, flights []*cache.Flight) error {
	for _, fl := range flights {
		fl.Place(0)
	}
	err := j.read(ctx, flights[0].Data[:length(flights)], flights[0].Extent.Offset())
	for _, fl := range flights {
		if err != nil {
			j.miss.Fail(fl)
		} else {
			j.miss.Land(fl, pagemesh.Sums(fl.Data), j.unconfirmed())
		}
	}
	return err
}

// fillFlight takes what the holders have of one block's missing pages, and the rest from the origin.
func (j job) fillFlight(ctx context.Context, fl *cache.Flight, missing pagemesh.Pages, answer coordinator.Answer) error {
	sums := make([]pagemesh.Sum, fl.Extent.Pages.Count())
	for run := range (fl.Extent.Pages &^ missing).Runs() {
		data, runSums := cache.Part(fl.Extent.Pages, run, fl.Data, sums)
		copy(runSums, pagemesh.Sums(data))
	}
	originsTurn := rand.Float64() < math.Float64frombits(j.originShare.Load())
	for _, turn := range turnsFor(answer, pagemesh.Extent{Block: fl.Extent.Block, Pages: missing}) {
		if originsTurn {
			break
		}
		err := j.forward(ctx, fl, sums, turn, answer.TicketFor(fl.Extent.Block))
		if err == nil {
			missing &^= turn.Extent.Pages
			continue
		}
		// One more holder, and only one that need not be waited for.
		for _, retry := range j.mesh.Ask(ctx, j.retryQuestion(turn, err)).Turns {
			if j.forward(ctx, fl, sums, retry, 0) == nil {
				missing &^= retry.Extent.Pages
			}
		}
	}
	for run := range missing.Runs() {
		data, runSums := cache.Part(fl.Extent.Pages, run, fl.Data, sums)
		if err := j.read(ctx, data, pagemesh.Extent{Block: fl.Extent.Block, Pages: run}.Offset()); err != nil {
			j.miss.Fail(fl)
			return err
		}
		copy(runSums, pagemesh.Sums(data))
	}
	if missing == 0 {
		fl.Source = cache.FromPeer
	}
	j.miss.Land(fl, sums, missing != 0 && j.unconfirmed())
	return nil
}

// turnsFor cuts an answer's turns down to some pages.
func turnsFor(answer coordinator.Answer, wanted pagemesh.Extent) (turns []coordinator.Turn) {
	for _, turn := range answer.Turns {
		if turn.Extent.Block != wanted.Block {
			continue
		}
		for turn.Extent.Pages = range (turn.Extent.Pages & wanted.Pages).Runs() {
			turns = append(turns, turn)
		}
	}
	return turns
}

func (j job) forward(ctx context.Context, fl *cache.Flight, sums []pagemesh.Sum, turn coordinator.Turn, ticket coordinator.Ticket) error {
	data, turnSums := cache.Part(fl.Extent.Pages, turn.Extent.Pages, fl.Data, sums)
	err := j.mesh.Forward(ctx, turn.Holder, transport.Forward{
		File: j.miss.ID.File, Version: j.miss.Version, Extent: turn.Extent, Ticket: ticket,
		Handle: j.miss.ID.Handle, Exact: j.miss.Rivalled(),
	}, data, turnSums)
	if err == nil {
		j.fromPeer.Add(uint64(len(data)))
	}
	return err
}

// retryQuestion asks for another holder, and corrects the directory if it was at fault.
func (j job) retryQuestion(failed coordinator.Turn, cause error) coordinator.Question {
	q := coordinator.Question{
		File: j.miss.ID.File, Version: j.miss.Version,
		Wanted: []pagemesh.Extent{failed.Extent},
		Avoid:  []pagemesh.NodeName{failed.Holder.Name},
	}
	refusal, refused := errors.AsType[transport.Refusal](cause)
	if refused && refusal.Wrong() || slices.ContainsFunc(disqualifying, func(e error) bool { return errors.Is(cause, e) }) {
		q.Failed = failed.Holder.Name
	}
	return q
}

var disqualifying = []error{transport.ErrSilent, transport.ErrStalled, transport.ErrCorrupt}

// read fills data from the origin. It asks for whole pages, as O_DIRECT wants.
func (j job) read(ctx context.Context, data []byte, offset int64) error {
	whole := (len(data) + pagemesh.PageSize - 1) / pagemesh.PageSize * pagemesh.PageSize
	n, err := j.origin.ReadAt(ctx, data[:whole], offset, len(data))
	j.fromOrigin.Add(uint64(min(n, len(data))))
	if err == nil && n < len(data) {
		return ErrShrunk
	}
	return err
}

func length(flights []*cache.Flight) (n int) {
	for _, fl := range flights {
		n += len(fl.Data)
	}
	return n
}
