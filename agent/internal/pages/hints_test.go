package pages

import (
	"context"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/transport"
)

var (
	// zeros is the version of a file of two stripes that holds nothing else.
	zeros      = pagemesh.Version{Size: 2 * pagemesh.StripeBlocks * pagemesh.BlockSize}
	holderNode = pagemesh.Node{Name: "holder", Addr: netip.MustParseAddrPort("127.0.0.1:1")}
)

// pair is an asker, a directory and a holder that has all of a file, with plain calls between them.
type pair struct {
	Goroutines
	cache.Inode
	*Fetcher
	tb                   testing.TB
	now                  time.Time
	directory            *coordinator.Directory
	holder               *Holder
	held, file           *cache.File
	view                 cache.View
	oldRelease           bool  // of the coordinator
	refusal              error // of the next forward
	last                 coordinator.Question
	sums                 []pagemesh.Sum // where the forward in progress wants its own
	data                 []byte
	send                 func([]byte, []pagemesh.Sum) error
	alone                bool // no miss may start a goroutine or wait
	questions, announced int
}

func newPair(tb testing.TB) *pair {
	p := &pair{tb: tb, now: time.Unix(1e9, 0), directory: coordinator.NewDirectory(1 << 20)}
	p.Fetcher = NewFetcher(Config{Mesh: p, Scheduler: p, HintedStripes: 8})
	store := cache.NewStore(time.Second, 1<<20, p)
	p.holder, p.held = NewHolder(store, func() {}), store.Add(pagemesh.Identity{File: id}, p)
	view, into := p.held.Open(zeros, cache.Now(), false), buffer.Get(pagemesh.BlockSize)
	sums := pagemesh.Sums(make([]byte, pagemesh.BlockSize))
	for _, e := range pagemesh.Extents(0, zeros.Size) {
		m := p.held.Begin(&view, true, e.Offset(), into)
		m.Complete(m.Flights[0], sums, false)
		m.End()
		p.directory.Report(holderNode, coordinator.Holding{File: id, Version: zeros, Extents: []pagemesh.Extent{e}, Resting: true})
	}
	p.file = cache.NewStore(time.Second, 1<<20, p).Add(pagemesh.Identity{File: id}, p)
	p.view = p.file.Open(zeros, cache.Now(), false)
	p.send = func(data []byte, sums []pagemesh.Sum) error {
		copy(p.data, data)
		copy(p.sums, sums)
		return nil
	}
	return p
}

func (p *pair) Now() time.Time { return p.now }

// Each runs one part after another, since a pair has no lock.
func (p *pair) Each(n int, do func(int) error) error {
	if p.alone {
		p.tb.Error("a miss of one block starts goroutines")
	}
	for i := range n {
		if err := do(i); err != nil {
			return err
		}
	}
	return nil
}

func (p *pair) Ask(_ context.Context, q coordinator.Question) coordinator.Answer {
	p.questions++
	p.last = q
	q.WantHints = q.WantHints && !p.oldRelease
	return p.directory.Ask(p.now, pagemesh.Node{Name: "asker"}, q)
}

func (p *pair) Forward(ctx context.Context, _ pagemesh.Node, f transport.Forward, data []byte, sums []pagemesh.Sum) error {
	if err := p.refusal; err != nil {
		p.refusal = nil
		return err
	}
	p.data, p.sums = data, sums
	return p.holder.Serve(ctx, f, p.send)
}

func (p *pair) Changed(_ pagemesh.File, _ pagemesh.Version, _ pagemesh.Block, cause cache.Cause) {
	if cause == cache.Resting {
		p.announced++
	}
}

func (*pair) Retrieve(_ context.Context, _ int64, into []byte) (int, error) {
	clear(into)
	return len(into), nil
}

func (p *pair) ReadAt(ctx context.Context, into []byte, offset int64, _ int) (int, error) {
	return p.Retrieve(ctx, offset, into)
}

func (*pair) Keep(*pagemesh.Version) {}
func (*pair) Shareable() bool        { return true }

// miss reads some bytes, and checks them.
func (p *pair) miss(offset int64, length int) {
	into := buffer.Get(length)
	defer into.Release()
	into.Bytes()[length-1], p.alone = 1, length <= pagemesh.BlockSize
	m := p.file.Begin(&p.view, true, offset, into)
	defer m.End()
	if n, err := p.Fill(context.Background(), m, p); n != length || err != nil || into.Bytes()[length-1] != 0 {
		p.tb.Fatalf("a miss of %d bytes gets %d, or wrong ones (%v)", length, n, err)
	}
}

func TestWhenAHintSparesTheQuestion(t *testing.T) {
	const block = pagemesh.BlockSize
	for name, c := range map[string]struct {
		before, between func(*pair)
		offset          int64
		length          int
		hinted          bool
	}{
		"another block":          {offset: 5 * block, length: page, hinted: true},
		"a database's page":      {offset: 5 * block, length: 4 * page, hinted: true},
		"another stripe":         {offset: 70 * block, length: page},
		"a stream's first READ":  {offset: 0, length: 4 * page},
		"a stream's next":        {offset: 5 * block, length: block},
		"a stream's last":        {between: func(p *pair) { p.miss(70*block, page) }, offset: zeros.Size - page, length: page},
		"lapsed hints":           {between: func(p *pair) { p.now = p.now.Add(coordinator.HintLife + 1) }, offset: 5 * block, length: page},
		"a change of members":    {between: (*pair).ForgetHints, offset: 5 * block, length: page},
		"the origin's share":     {between: func(p *pair) { p.SetOriginShare(1) }, offset: 5 * block, length: page},
		"an earlier coordinator": {before: func(p *pair) { p.oldRelease = true }, offset: 5 * block, length: page},
		"another version": {between: func(p *pair) {
			p.view = p.file.Open(pagemesh.Version{Size: zeros.Size, Ctime: 1}, cache.Now(), false)
		}, offset: 5 * block, length: page},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			if c.before != nil {
				c.before(p)
			}
			p.miss(page, page)
			if c.between != nil {
				c.between(p)
			}
			p.questions = 0
			p.miss(c.offset, c.length)
			if (p.questions == 0) != c.hinted || p.questions+p.announced != 1 {
				t.Errorf("%d questions, and %d blocks are announced", p.questions, p.announced)
			}
		})
	}
}

func TestWrongHintFallsBackToAsking(t *testing.T) {
	for refusal, struck := range map[error]bool{transport.Missing: true, transport.ErrSilent: true, transport.Busy: false} {
		p := newPair(t)
		p.miss(page, page)
		p.refusal = refusal
		p.miss(pagemesh.BlockSize, page)
		fromOrigin, _ := p.Bytes()
		if q := p.last; p.questions != 2 || p.announced != 0 || (q.Failed == holderNode.Name) != struck || slices.Contains(q.Avoid, holderNode.Name) != struck || (fromOrigin > 0) != struck {
			t.Errorf("after %q, %d questions end with %+v, and %d bytes come from the origin", refusal, p.questions, q, fromOrigin)
		}
		p.miss(2*pagemesh.BlockSize, page)
		if p.questions != 3 {
			t.Errorf("after %q, the stripe's other hints are still used", refusal)
		}
	}
}

// scatteredMiss returns a function that misses another page at each call. Without hints, each asks.
func scatteredMiss(p *pair) func() {
	const pages, step = pagemesh.StripeBlocks * pagemesh.BlockPages, 67
	n := int64(0)
	return func() {
		n += step
		p.miss((1+n%pages)*page, page)
	}
}

func TestAllocationsOfASmallMiss(t *testing.T) {
	const most = 14 // of the 30 that a whole miss may make
	for _, hints := range []bool{true, false} {
		p := newPair(t)
		p.oldRelease = !hints
		if got := testing.AllocsPerRun(2000, scatteredMiss(p)); got > most {
			t.Errorf("with hints %v, asker, directory and holder make %v allocations, want at most %v", hints, got, most)
		}
	}
}

func BenchmarkMiss(b *testing.B) {
	for name, prepare := range map[string]func(*pair) func(){
		"4KiB hinted": scatteredMiss,
		"4KiB asked":  func(p *pair) func() { p.oldRelease = true; return scatteredMiss(p) },
		"1MiB":        func(p *pair) func() { return func() { p.miss(0, buffer.Max) } },
	} {
		b.Run(name, func(b *testing.B) {
			miss := prepare(newPair(b))
			b.ReportAllocs()
			for b.Loop() {
				miss()
			}
		})
	}
}
