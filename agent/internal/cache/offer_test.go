package cache

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

func TestOffersWaitForTheServersWord(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		view, v := n.open(false), n.server
		n.read(view, head)
		n.read(view, tail)
		if n.asked != 0 {
			t.Error("the server is asked before any peer wants the pages")
		}
		n.serverErr = io.ErrClosedPipe
		n.wantOffer(v, head, io.ErrClosedPipe)

		n.serverErr, n.asked, n.onAsk = nil, 0, func() { pass(1) }
		var peers sync.WaitGroup
		for _, e := range []pagemesh.Extent{head, head, tail} {
			peers.Go(func() { n.wantOffer(v, e, nil) })
		}
		peers.Wait()
		n.wantOffer(v, head, nil)
		if n.asked != 1 {
			t.Errorf("the server was asked %d times", n.asked)
		}

		n.write() // unseen, so the next read brings new bytes under the old version
		n.read(view, head)
		n.wantOffer(v, head, ErrVersion)
		n.wantChanges(change{0, Withdrawn}, change{2, Withdrawn})
	})
}

func TestAnswerFromBeforeAReadDoesNotConfirmIt(t *testing.T) {
	withNode(t, func(t *testing.T, n *node) {
		view, v := n.open(false), n.server
		n.onAsk = func() {
			n.onAsk = nil
			n.write()
			n.read(view, head)
		}
		if err := n.Recheck(t.Context()); err != nil {
			t.Fatal(err)
		}
		n.wantOffer(v, head, ErrVersion)
	})
}

func TestBadPageIsNotServed(t *testing.T) {
	const second = pagemesh.PageSize
	for _, spoil := range []func(*node){
		func(n *node) { n.pages[second][99] ^= 1 },
		func(n *node) { delete(n.pages, second) },
	} {
		withNode(t, func(t *testing.T, n *node) {
			n.read(n.open(false), head)
			spoil(n)
			n.wantOffer(n.server, head, ErrMissing)
			n.wantChanges(change{0, Evicted})
			if n.Holds(n.server, 0)&0b10 != 0 {
				t.Error("the page is still listed")
			}
		})
	}
}

// Two nodes that follow hints to each other have no tickets, and would wait for each other for ever.
func TestAskerWithoutATicketWaitsForNoFlight(t *testing.T) {
	withNode(t, func(_ *testing.T, n *node) {
		n.begin(n.open(false), head)
		n.wantOffer(n.server, head, ErrInFlight)
	})
}

func TestParking(t *testing.T) {
	const flightsTicket = 5
	fetched, wanted := pagemesh.Extent{Pages: 0b11110000}, pagemesh.Extent{Pages: 0b00111100}
	complete := func(n *node, m *Miss, _ func()) { n.finish(m, fetched) }
	for name, c := range map[string]struct {
		ticket coordinator.Ticket
		end    func(n *node, m *Miss, leave func())
		want   error
	}{
		"a later asker":    {flightsTicket + 1, complete, nil},
		"the same ticket":  {flightsTicket, complete, ErrInFlight},
		"a retry":          {0, complete, ErrInFlight},
		"the fetch fails":  {9, func(_ *node, m *Miss, _ func()) { m.Fail(m.Flights[0]) }, ErrMissing},
		"a writer comes":   {9, func(n *node, m *Miss, _ func()) { n.open(true); n.finish(m, fetched) }, ErrMissing},
		"the file changes": {9, func(n *node, m *Miss, _ func()) { n.write(); n.finish(m, fetched) }, ErrVersion},
		"the asker leaves": {9, func(_ *node, _ *Miss, leave func()) { leave() }, context.Canceled},
	} {
		withNode(t, func(t *testing.T, n *node) {
			view, v := n.open(false), n.server
			n.read(view, head)
			m := n.begin(view, fetched)
			if pages := n.Holds(v, 0); pages != 0xff {
				t.Errorf("%s: the node holds or fetches %#x", name, pages)
			}
			ctx, leave := context.WithCancel(t.Context())
			defer leave()
			var asker sync.WaitGroup
			asker.Go(func() {
				data, err := n.offer(ctx, v, wanted, c.ticket)
				if !errors.Is(err, c.want) || err == nil && !slices.Equal(data, contents(1, wanted)) {
					t.Errorf("%s: other bytes, or the error %v for %v", name, err, c.want)
				}
			})
			synctest.Wait()
			m.Flights[0].SetTicket(flightsTicket)
			synctest.Wait()
			c.end(n, m, leave)
			asker.Wait()
		})
	}
}
