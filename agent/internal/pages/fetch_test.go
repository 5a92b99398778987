package pages

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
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

const (
	page   = pagemesh.PageSize
	ticket = 9
	// The miss is the file's last bytes, in two blocks.
	missSize = 6*page - 100
)

// world plays the mesh, the origin and the mount around one miss.
type world struct {
	t *testing.T
	// holders are named for a first question, and for a retry.
	holders   [2]pagemesh.NodeName
	held      pagemesh.Pages
	refusals  map[pagemesh.NodeName]error
	originErr error
	shrunk    int
	mesh      Mesh // if not the world itself

	start int64
	data  []byte // from start on

	mu        sync.Mutex // guards the rest
	questions []coordinator.Question
	reads     int
	withdrawn int
}

func (w *world) Ask(_ context.Context, q coordinator.Question) coordinator.Answer {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.questions = append(w.questions, q)
	a, holder := coordinator.Answer{Version: q.Version, Ticket: ticket}, w.holders[len(q.Avoid)]
	for _, e := range q.Wanted {
		if e.Block.Stripe() != q.Wanted[0].Block.Stripe() {
			w.t.Error("a question spans two stripes")
		}
		for run := range (e.Pages & w.held).Runs() {
			a.Turns = append(a.Turns, coordinator.Turn{Extent: pagemesh.Extent{Block: e.Block, Pages: run}, Holder: pagemesh.Node{Name: holder}})
		}
	}
	if holder == "" {
		a.Turns = nil
	}
	return a
}

func (w *world) Forward(_ context.Context, holder pagemesh.Node, f transport.Forward, data []byte, sums []pagemesh.Sum) error {
	if first := holder.Name == w.holders[0]; first && f.Ticket != ticket || !first && f.Ticket != 0 {
		w.t.Errorf("the forward to %s has ticket %d", holder.Name, f.Ticket)
	}
	if err := w.refusals[holder.Name]; err != nil {
		clear(data) // a failed forward may leave anything
		return err
	}
	copy(data, w.data[f.Extent.Offset()-w.start:])
	copy(sums, pagemesh.Sums(data))
	return nil
}

func (w *world) ReadAt(_ context.Context, p []byte, offset int64, _ int) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reads++
	if len(p)%page != 0 || offset%page != 0 {
		w.t.Errorf("O_DIRECT refuses %d bytes at %d", len(p), offset)
	}
	if w.originErr != nil {
		return 0, w.originErr
	}
	return copy(p, w.data[offset-w.start:missSize-w.shrunk]), nil
}

func (w *world) Retrieve(_ context.Context, offset int64, into []byte) (int, error) {
	return copy(into, w.data[offset-w.start:]), nil
}

func (w *world) ServerVersion(context.Context) (pagemesh.Version, error) {
	return pagemesh.Version{Size: w.start + missSize}, nil
}

func (w *world) Changed(pagemesh.File, pagemesh.Version, pagemesh.Block, cache.Cause) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.withdrawn++
}

func (*world) Resident(pagemesh.Block) pagemesh.Pages { return 0 }
func (*world) Keep(*pagemesh.Version)                 {}

// fill makes a miss that starts three pages before a block, and checks its bytes and sums.
func (w *world) fill(t *testing.T, b pagemesh.Block) (fromOrigin, fromPeer uint64, err error) {
	t.Helper()
	w.t, w.start, w.data = t, b.Offset()-3*page, make([]byte, missSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(w.data)
	v, _ := w.ServerVersion(t.Context())
	file, into := cache.NewStore(time.Second, 100, w).Add(pagemesh.Identity{File: pagemesh.File{Inode: 7}}, w), buffer.Get(8*page)
	defer into.Release()
	clear(into.Bytes())
	view := file.Open(v, cache.Now(), false)
	m, f := file.Begin(&view, true, w.start, into), NewFetcher(Config{Mesh: cmp.Or[Mesh](w.mesh, w), Scheduler: Goroutines{}})
	n, err := f.Fill(t.Context(), m, w)
	m.End()
	if err == nil && !slices.Equal(into.Bytes()[:n], w.data) {
		t.Errorf("the miss has %d bytes, or wrong ones", n)
	}
	unserved := 0
	for _, fl := range m.Flights {
		if file.Copy(t.Context(), v, fl.Extent, 0, make([]byte, len(fl.Data)), make([]pagemesh.Sum, fl.Extent.Pages.Count())) != nil {
			unserved++
		}
	}
	if unserved != w.withdrawn || (unserved == 0) != (err == nil) {
		t.Errorf("%d blocks cannot be served, and %d are withdrawn (%v)", unserved, w.withdrawn, err)
	}
	fromOrigin, fromPeer = f.Bytes()
	return fromOrigin, fromPeer, err
}

const all = ^pagemesh.Pages(0)

func TestSources(t *testing.T) {
	type names = [2]pagemesh.NodeName
	refusals := map[pagemesh.NodeName]error{"gone": transport.Missing, "mute": transport.ErrSilent}
	for name, c := range map[string]struct {
		block            pagemesh.Block
		holders          names
		held             pagemesh.Pages
		fromPeer         uint64
		questions, reads int
	}{
		"no holder":             {1, names{}, 0, 0, 1, 1},
		"a holder":              {1, names{"a"}, all, missSize, 1, 0},
		"a holder of a part":    {1, names{"a"}, 0b010, page, 1, 3},
		"a second holder":       {1, names{"gone", "a"}, all, missSize, 3, 0},
		"no second holder":      {1, names{"gone"}, all, 0, 3, 2},
		"two holders that fail": {1, names{"gone", "mute"}, all, 0, 3, 2},
		"two stripes, cold":     {pagemesh.StripeBlocks, names{}, 0, 0, 2, 2},
		"two stripes, held":     {pagemesh.StripeBlocks, names{"a"}, all, missSize, 2, 0},
	} {
		t.Run(name, func(t *testing.T) {
			w := &world{holders: c.holders, held: c.held, refusals: refusals}
			fromOrigin, fromPeer, err := w.fill(t, c.block)
			if err != nil || fromPeer != c.fromPeer || fromOrigin != missSize-c.fromPeer || len(w.questions) != c.questions || w.reads != c.reads {
				t.Errorf("%d bytes from peers after %d questions, %d from the origin in %d reads (%v)", fromPeer, len(w.questions), fromOrigin, w.reads, err)
			}
		})
	}
}

// stalling has its holders wait until the origin has been read.
type stalling struct {
	*world
	read chan struct{}
}

func (s stalling) Forward(ctx context.Context, holder pagemesh.Node, f transport.Forward, data []byte, sums []pagemesh.Sum) error {
	<-s.read
	return s.world.Forward(ctx, holder, f, data, sums)
}

func TestBlockForTheOriginDoesNotWaitForAParkedOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{holders: [2]pagemesh.NodeName{"a"}, held: all &^ 0xff}
		s := stalling{w, make(chan struct{})}
		w.mesh = s
		go func() {
			synctest.Wait()
			if w.reads != 1 {
				t.Errorf("%d reads of the origin, while a holder keeps the other block", w.reads)
			}
			close(s.read)
		}()
		if _, fromPeer, err := w.fill(t, 1); err != nil || fromPeer != 3*page {
			t.Errorf("%d bytes from the peer (%v)", fromPeer, err)
		}
	})
}

func TestRetryCorrectsTheDirectory(t *testing.T) {
	for cause, failed := range map[error]pagemesh.NodeName{
		transport.Missing: "a", transport.Stale: "a", transport.ErrSilent: "a", transport.ErrStalled: "a", transport.ErrCorrupt: "a",
		transport.Busy: "", transport.Unsupported: "", context.Canceled: "",
	} {
		w := &world{holders: [2]pagemesh.NodeName{"a"}, held: 1, refusals: map[pagemesh.NodeName]error{"a": cause}}
		_, _, err := w.fill(t, 1)
		q := w.questions[len(w.questions)-1]
		if err != nil || q.Failed != failed || !slices.Equal(q.Avoid, w.holders[:1]) || !slices.Equal(q.Wanted, []pagemesh.Extent{{Block: 1, Pages: 1}}) {
			t.Errorf("after %q the question is %+v (%v)", cause, q, err)
		}
	}
}

func TestOriginFails(t *testing.T) {
	for _, holder := range []pagemesh.NodeName{"", "a"} {
		for _, b := range []pagemesh.Block{1, pagemesh.StripeBlocks} {
			for want, w := range map[error]*world{ErrShrunk: {shrunk: 1}, io.ErrClosedPipe: {originErr: io.ErrClosedPipe}} {
				w.holders[0], w.held = holder, 1
				if _, _, err := w.fill(t, b); !errors.Is(err, want) {
					t.Errorf("holder %q, block %d: %v, want %v", holder, b, err, want)
				}
			}
		}
	}
}

func (*world) Priority() policy.Priority { return policy.Normal }

func (*world) Shareable() bool { return true }
