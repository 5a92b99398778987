package disk

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

const mib = 1 << 20

// node plays the server, the kernel and the mount around one file.
type node struct {
	*Tier
	t    *testing.T
	file *cache.File
	view cache.View
	key  Key
	data []byte

	asked   atomic.Int32
	changed atomic.Bool // on the server
	evicted atomic.Bool // from the kernel
	never   atomic.Bool // by a rule
	// answer is held while the server does not.
	answer sync.Mutex
}

func newNode(t *testing.T, size int) *node {
	n := &node{t: t, data: make([]byte, size), key: Key{File: pagemesh.File{Inode: 7}, Version: pagemesh.Version{Size: int64(size), Ctime: 1}}}
	_, _ = rand.NewChaCha8([32]byte{}).Read(n.data)
	var err error
	if n.Tier, err = Open(Config{Dir: t.TempDir(), Size: 1 << 30, Listener: n, Log: slog.New(slog.DiscardHandler)}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(n.Close)
	for deadline := time.Now().Add(time.Minute); n.Stats().State != Ready; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the tier does not open: %+v", n.Stats())
		}
	}
	books := cache.NewStore(time.Second, 1<<20, n, n.Tier)
	n.file = books.Add(pagemesh.Identity{File: n.key.File}, n)
	n.view = n.file.Open(n.key.Version, cache.Now(), false)
	return n
}

func (n *node) Retrieve(_ context.Context, offset int64, into []byte) (int, error) {
	if n.evicted.Load() {
		return 0, nil
	}
	return copy(into, n.data[offset:]), nil
}

func (n *node) ServerVersion(context.Context) (pagemesh.Version, error) {
	n.asked.Add(1)
	n.answer.Lock()
	defer n.answer.Unlock()
	v := n.key.Version
	if n.changed.Load() {
		v.Ctime++
	}
	return v, nil
}

func (n *node) Priority() policy.Priority {
	if n.never.Load() {
		return policy.Never
	}
	return policy.Normal
}

func (*node) Resident(pagemesh.Block) pagemesh.Pages                               { return 0 }
func (*node) Keep(*pagemesh.Version)                                               {}
func (*node) Changed(pagemesh.File, pagemesh.Version, pagemesh.Block, cache.Cause) {}

// fetch has the kernel read the file, last part first.
func (n *node) fetch(source cache.Source) {
	for offset := (len(n.data) - 1) / mib * mib; offset >= 0; offset -= mib {
		into := buffer.Get(mib)
		m := n.file.Begin(&n.view, true, int64(offset), into)
		for _, fl := range m.Flights {
			copy(fl.Data, n.data[fl.Extent.Offset():])
			fl.Source = source
			m.Complete(fl, pagemesh.Sums(fl.Data), source == cache.FromOrigin)
		}
		m.End()
		into.Release()
	}
}

// read checks what the disk gives of a range within a stripe, and returns how much that is.
func (n *node) read(offset, length int) int {
	var wants []Want
	for _, e := range pagemesh.Extents(int64(offset), int64(length)) {
		wants = append(wants, Want{e, make([]byte, e.Length(n.key.Version.Size)), e.Pages})
	}
	k := n.key
	k.Stripe = wants[0].Extent.Block.Stripe()
	got := n.Read(k, policy.Normal, wants)
	for _, w := range wants {
		if w.Missing == 0 && !bytes.HasPrefix(n.data[w.Extent.Offset():], w.Data) {
			n.t.Errorf("wrong bytes in block %d", w.Extent.Block)
		}
	}
	return got
}

// stored streams the file from the disk.
func (n *node) stored() (bytes int) {
	if err := n.Flush(n.t.Context()); err != nil {
		n.t.Fatal(err)
	}
	for offset := 0; offset < len(n.data); offset += mib {
		bytes += n.read(offset, min(mib, len(n.data)-offset))
	}
	return bytes
}

func TestOnlyConfirmedBytesAreStored(t *testing.T) {
	const size = 3*mib + 5
	for name, c := range map[string]struct {
		source       cache.Source
		meanwhile    func(*node)
		stored, asks bool
	}{
		"from the origin":       {cache.FromOrigin, func(*node) {}, true, true},
		"from a peer":           {cache.FromPeer, func(*node) {}, true, false},
		"changed on the server": {cache.FromOrigin, func(n *node) { n.changed.Store(true) }, false, true},
		"opened for writing":    {cache.FromOrigin, func(n *node) { n.file.Open(n.key.Version, cache.Now(), true) }, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, size)
			n.answer.Lock()
			n.fetch(c.source)
			c.meanwhile(n)
			n.answer.Unlock()
			if got := n.stored(); (got == size) != c.stored || (got == 0) == c.stored {
				t.Errorf("%d bytes are stored", got)
			}
			if asked := n.asked.Load(); c.asks && asked == 0 || c.source == cache.FromPeer && asked > 0 {
				t.Errorf("the server was asked %d times", asked)
			}
		})
	}
}

func TestABacklogIsTakenFromTheKernelOrDropped(t *testing.T) {
	const size = maxHeld + 8*mib
	for _, evicted := range []bool{false, true} {
		n := newNode(t, size)
		n.answer.Lock()
		n.fetch(cache.FromOrigin) // which must not wait
		n.evicted.Store(evicted)
		n.answer.Unlock()
		want := size
		if evicted {
			want = maxHeld
		}
		if got, s := n.stored(), n.Stats(); got != want || s.DroppedBytes != uint64(size-want) || s.QueuedBytes != 0 {
			t.Errorf("evicted %v: %d bytes are stored, not %d; %+v", evicted, got, want, s)
		}
		if asked := n.asked.Load(); asked > 3 {
			t.Errorf("the server was asked %d times for reads that had all ended by its first answer", asked)
		}
	}
}

func TestStreamsAndScatteredReadsAtOnce(t *testing.T) {
	n := newNode(t, store.StripeSize+5*mib+77)
	n.fetch(cache.FromPeer)
	n.stored()
	var readers sync.WaitGroup
	for seed := range uint64(4) {
		readers.Go(func() {
			r := rand.New(rand.NewPCG(seed, 0))
			for offset := 0; offset < len(n.data); {
				length := min((1+r.IntN(256))*pagemesh.PageSize, len(n.data)-offset, store.StripeSize-offset%store.StripeSize)
				if got := n.read(offset, length); got != length && n.Stats().State == Ready {
					t.Errorf("read %d of %d bytes at %d", got, length, offset)
				}
				offset += length + r.IntN(2)*r.IntN(100)*pagemesh.PageSize
			}
		})
	}
	readers.Wait()
}

// settle returns once the writer has done the tasks so far.
func (n *node) settle() {
	if err := n.Remove(n.t.Context(), nil, false); err != nil {
		n.t.Fatal(err)
	}
}

func TestWarmingDropsWhatARuleNowForbids(t *testing.T) {
	n := newNode(t, mib)
	n.fetch(cache.FromPeer)
	before := n.stored()
	n.never.Store(true)
	n.Adopt(n.key, n.file)
	n.settle()
	if before != mib || !n.Empty() {
		t.Errorf("%d bytes were stored, and now: %+v", before, n.Stats())
	}
}

func TestAWriteThatHangsShows(t *testing.T) {
	n := newNode(t, mib)
	var hung Stats
	n.hint(func(w *writer) {
		w.change(func(*store.Store) error {
			w.busy.Add(-int64(stuckAfter))
			hung = w.Stats()
			return nil
		})
	})
	n.settle()
	if hung.State != Stalled {
		t.Errorf("meanwhile: %+v", hung)
	}
	n.fetch(cache.FromPeer)
	n.stored()
	if n.Hung() {
		t.Error("it still counts as hung")
	}
}

func TestRecipesAreChecked(t *testing.T) {
	n := newNode(t, mib)
	n.fetch(cache.FromPeer)
	n.stored()
	answer := func(message []byte) ([]byte, error) { return n.Answer(t.Context(), pagemesh.Node{}, message) }
	recipe, err := AskRecipe(n.key, answer)
	if err != nil || recipe.Runs().Bytes() != mib {
		t.Fatalf("the recipe covers %v: %v", recipe.Runs(), err)
	}
	other := n.key
	other.Version.Mtime++
	if got, err := AskRecipe(other, answer); err != nil || len(got) > 0 {
		t.Errorf("another version has %d pieces: %v", len(got), err)
	}

	for bit := range 400 {
		got, err := AskRecipe(n.key, func(message []byte) ([]byte, error) {
			result, err := answer(message)
			result[bit/8] ^= 1 << (bit % 8)
			return result, err
		})
		if err == nil && !slices.Equal(got, recipe) {
			t.Fatalf("a reply with bit %d flipped is taken", bit)
		}
	}
	for _, bad := range []Recipe{{{Offset: -1, Length: 5}}, {{Length: 0}}, {{Length: mib}}, {{Offset: mib - 1, Length: 2}}, {{Length: 9}, {Offset: 8, Length: 1}}} {
		if _, err := AskRecipe(n.key, func(message []byte) ([]byte, error) {
			encoded, err1 := cbor.Marshal(bad)
			result, err2 := cbor.Marshal(reply{encoded, sum(message, encoded)})
			return result, errors.Join(err1, err2)
		}); err == nil {
			t.Errorf("the recipe %v is taken", bad)
		}
	}
}

func (*node) Shareable() bool { return true }
