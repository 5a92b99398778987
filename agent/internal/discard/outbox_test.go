package discard

import (
	"context"
	"io"
	"reflect"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

var (
	id      = pagemesh.File{Inode: 7}
	version = pagemesh.Version{Size: 1 << 50}
)

// pair is two coordinators, which own the even and the odd stripes.
type pair struct {
	down pagemesh.NodeName

	mu       sync.Mutex // guards the rest
	holdings []coordinator.Holding
	reports  int
}

func (*pair) Owner(_ pagemesh.File, s pagemesh.Stripe) (pagemesh.Node, bool) {
	return pagemesh.Node{Name: []pagemesh.NodeName{"even", "odd"}[s%2]}, true
}

func (p *pair) Report(_ context.Context, to pagemesh.Node, holdings []coordinator.Holding) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if to.Name == p.down || len(holdings) > transport.MaxHoldings {
		return io.ErrClosedPipe
	}
	for _, h := range holdings {
		if owner, _ := p.Owner(h.File, h.Extents[0].Block.Stripe()); owner == to {
			p.holdings = append(p.holdings, h)
		}
	}
	p.reports++
	return nil
}

func (p *pair) heard() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.holdings)
}

// inode is that of a file which no peer reads.
type inode struct{ cache.Inode }

func (inode) Keep(*pagemesh.Version) {}

func newStore(o *Outbox) *cache.Store { return cache.NewStore(time.Second, 100, o) }

func queueStripes(o *Outbox, n int, cause cache.Cause) {
	for i := range pagemesh.Block(n) {
		o.Changed(id, version, i*pagemesh.StripeBlocks, cause)
	}
}

func TestReportSaysWhatIsHeldWhenItIsSent(t *testing.T) {
	o, to := NewOutbox(true), &pair{}
	store := newStore(o)
	file := store.Add(pagemesh.Identity{File: id}, inode{})
	view := file.Open(version, cache.Now(), false)
	read := func(b pagemesh.Block) {
		m := file.Begin(&view, true, b.Offset(), buffer.Get(2*pagemesh.PageSize))
		m.Complete(m.Flights[0], make([]pagemesh.Sum, 2), true)
		m.End()
	}
	for _, e := range []pagemesh.Extent{{Block: 64, Pages: 0b11}, {Block: 65, Pages: 0b11}, {Block: 127, Pages: 0b01}} {
		read(e.Block)
		file.Evict(e)
	}
	read(65)
	more := o.Send(t.Context(), to, store)
	want := []coordinator.Holding{{File: id, Version: version, Extents: []pagemesh.Extent{{Block: 64}, {Block: 65, Pages: 0b11}, {Block: 127, Pages: 0b10}}}}
	if batches, blocks := o.Sent(); more || batches != 1 || blocks != 3 || !reflect.DeepEqual(to.holdings, want) {
		t.Errorf("%d batches of %d blocks: %+v", batches, blocks, to.holdings)
	}
}

func TestWithoutDiscardsOnlyEvictionsAreKeptQuiet(t *testing.T) {
	for cause, want := range map[cache.Cause]int{cache.Evicted: 0, cache.Withdrawn: 1, cache.Resting: 1} {
		o, to := NewOutbox(false), &pair{}
		queueStripes(o, 1, cause)
		o.Send(t.Context(), to, newStore(o))
		if batches, _ := o.Sent(); to.heard() != want || batches != 0 || want > 0 && to.holdings[0].Resting != (cause == cache.Resting) {
			t.Errorf("cause %d: %d batches, %+v", cause, batches, to.holdings)
		}
	}
}

func TestLossesGoFirstInBoundedRounds(t *testing.T) {
	o := NewOutbox(true)
	queueStripes(o, 10, cache.Resting)
	queueStripes(o, roundStripes+1, cache.Evicted)
	for round, want := range []struct {
		losses, announcements int
		more                  bool
	}{{roundStripes, 0, true}, {1, 10, false}, {0, 0, false}} {
		to, announcements := &pair{}, 0
		more := o.Send(t.Context(), to, newStore(o))
		for _, h := range to.holdings {
			if h.Resting {
				announcements++
			}
		}
		if more != want.more || announcements != want.announcements || to.heard()-announcements != want.losses || to.reports > 2+to.heard()/transport.MaxHoldings {
			t.Errorf("round %d: %d holdings in %d reports, %d of them announcements; more: %v", round, to.heard(), to.reports, announcements, more)
		}
	}
}

func TestFullQueueTakesNoNewStripe(t *testing.T) {
	o := NewOutbox(true)
	queueStripes(o, maxStripes+1, cache.Evicted)
	o.Changed(id, version, 1, cache.Evicted)
	queued := o.losses.take(2 * maxStripes)
	if first := queued[stripe{id, version, 0}]; len(queued) != maxStripes || first.all != 0b11 {
		t.Errorf("%d stripes are queued, the first with blocks %#b", len(queued), first.all)
	}
}

func TestDeadCoordinatorCostsOnlyItsOwnReports(t *testing.T) {
	o, to := NewOutbox(true), &pair{down: "odd"}
	queueStripes(o, 6, cache.Evicted)
	more := o.Send(t.Context(), to, newStore(o))
	if batches, blocks := o.Sent(); more || to.heard() != 3 || batches != 1 || blocks != 3 {
		t.Errorf("%d holdings arrived; %d batches of %d blocks count as sent", to.heard(), batches, blocks)
	}
}

func TestRunPacesItsRoundsAndFlushes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, to := NewOutbox(true), &pair{}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		queueStripes(o, roundStripes+1, cache.Evicted)
		go o.Run(ctx, to, newStore(o))
		for _, want := range []int{0, roundStripes, roundStripes + 1} {
			synctest.Wait()
			if to.heard() != want {
				t.Errorf("%d holdings have arrived, want %d", to.heard(), want)
			}
			time.Sleep(roundPause)
		}
		queueStripes(o, 1, cache.Withdrawn)
		o.Flush(ctx)
		if to.heard() != roundStripes+2 {
			t.Error("Flush has returned before the report")
		}
		stop()
		o.Flush(ctx) // must not wait for a Run that has ended
	})
}

func (inode) Priority() policy.Priority { return policy.Normal }

func (inode) Shareable() bool { return true }
