package pages

import (
	"context"
	"errors"
	"slices"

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

// peers is the source that reads from the holders which a hint or the coordinator names.
type peers struct {
	mesh  Mesh
	hints hints
	order order
}

func (s *peers) fill(ctx context.Context, r *request) error {
	s.locate(ctx, r)
	if r.hinted && s.followHint(ctx, r) {
		return nil
	}
	if before := r.parts[0].place.before(); before != nil {
		r.scheduler.Wait(ctx, before)
	}
	if len(r.answer.Turns) == 0 {
		for i := range r.parts {
			r.parts[i].start()
		}
		return nil // together, so that the origin reads them in one call
	}

	var err error
	parts, bytes, start := r.parts, r.missingBytes(), r.scheduler.Now()
	if len(parts) == 1 {
		s.followTurns(ctx, r, &parts[0])
	} else {
		err = r.split(ctx, func(p *part) { s.followTurns(ctx, r, p) })
	}
	if !slices.ContainsFunc(parts, func(p part) bool { return p.missing != 0 || p.Source != cache.FromPeer }) {
		r.costs.peers.add(bytes, r.scheduler.Now().Sub(start))
	}
	return err
}

// locate finds the holders of a request, unless it has already.
func (s *peers) locate(ctx context.Context, r *request) {
	if r.located {
		return
	}
	r.located = true
	useHints := len(s.hints) > 0 && scattered(r) && !r.parts[0].forOrigin
	if useHints {
		if holder, ok := s.hints.find(r); ok {
			r.hinted, r.answer.Turns = true, append(r.onlyTurn[:0], coordinator.Turn{Extent: r.parts[0].Extent, Holder: holder})
			return
		}
	}
	place := s.order.join(r.miss.ID, r.offset, len(r.data), len(r.parts))
	for i := range r.parts {
		r.parts[i].place = place
	}
	s.ask(ctx, r, coordinator.Question{WantHints: useHints})
	if useHints {
		s.hints.keep(r)
	}
}

// ask completes a question, and puts it to the coordinator, which lists this node as a holder.
func (s *peers) ask(ctx context.Context, r *request, q coordinator.Question) {
	q.File, q.Version, q.Wanted = r.miss.ID.File, r.miss.Version, make([]pagemesh.Extent, len(r.parts))
	for i, p := range r.parts {
		q.Wanted[i] = p.Extent
	}
	r.hinted, r.answer = false, s.mesh.Ask(ctx, q)
	if len(r.answer.Turns) == 0 {
		return // it waits for no peer, so any may wait for it
	}
	for _, p := range r.parts {
		p.SetTicket(r.answer.TicketFor(p.Extent.Block))
	}
}

// followHint reports whether the hint was right. If not, it has asked the coordinator.
// A hint has no ticket, so the forward waits for no fetch of the holder's.
func (s *peers) followHint(ctx context.Context, r *request) bool {
	p, holder := &r.parts[0], r.answer.Turns[0].Holder
	for run := range p.missing.Runs() {
		if err := s.forward(ctx, r, p, holder, run, 0); err != nil {
			s.hints.drop(r)
			var q coordinator.Question
			if disqualifies(err) {
				q.Failed, q.Avoid = holder.Name, []pagemesh.NodeName{holder.Name}
			}
			s.ask(ctx, r, q)
			return false
		}
	}
	return true
}

// followTurns takes what the answer's holders have of one block's missing pages.
func (s *peers) followTurns(ctx context.Context, r *request, p *part) {
	p.start()
	for _, turn := range r.answer.Turns {
		if turn.Extent.Block != p.Extent.Block || p.forOrigin {
			continue
		}
		for run := range (turn.Extent.Pages & p.missing).Runs() {
			if err := s.forward(ctx, r, p, turn.Holder, run, r.answer.TicketFor(p.Extent.Block)); err != nil {
				s.retry(ctx, r, p, turn.Holder.Name, run, err)
			}
		}
	}
}

// retry tries one more holder, and only one that need not be waited for. It corrects the directory if that was at fault.
func (s *peers) retry(ctx context.Context, r *request, p *part, failed pagemesh.NodeName, run pagemesh.Pages, cause error) {
	q := coordinator.Question{
		File: r.miss.ID.File, Version: r.miss.Version,
		Wanted: []pagemesh.Extent{{Block: p.Extent.Block, Pages: run}},
		Avoid:  []pagemesh.NodeName{failed},
	}
	if disqualifies(cause) {
		q.Failed = failed
	}
	for _, turn := range s.mesh.Ask(ctx, q).Turns {
		_ = s.forward(ctx, r, p, turn.Holder, turn.Extent.Pages, 0) // the next source gives what is still missing
	}
}

func (s *peers) forward(ctx context.Context, r *request, p *part, holder pagemesh.Node, run pagemesh.Pages, ticket coordinator.Ticket) error {
	data, sums := p.room(run)
	err := s.mesh.Forward(ctx, holder, transport.Forward{
		File: r.miss.ID.File, Version: r.miss.Version, Extent: pagemesh.Extent{Block: p.Extent.Block, Pages: run}, Ticket: ticket,
		Handle: r.miss.ID.Handle, Exact: r.miss.Rivalled(),
	}, data, sums)
	if err == nil {
		p.got(run, cache.FromPeer)
		r.fromPeer.Add(uint64(len(data)))
	}
	return err
}

// disqualifies reports whether the error of a forward shows that the directory should not name its holder.
func disqualifies(err error) bool {
	refusal, refused := errors.AsType[transport.Refusal](err)
	return refused && refusal.Wrong() || errors.Is(err, transport.ErrSilent) || errors.Is(err, transport.ErrStalled) || errors.Is(err, transport.ErrCorrupt)
}
