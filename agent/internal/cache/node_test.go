package cache

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/coordinator"
)

const (
	settle   = 2 * time.Second
	fileSize = 3*pagemesh.BlockSize - 100
)

var (
	head = pagemesh.Extent{Pages: pagemesh.PageRange(0, 4)}
	tail = pagemesh.Extent{Block: 2, Pages: pagemesh.PageRange(62, 2)}
)

type change struct {
	block pagemesh.Block
	cause Cause
}

// node plays the server, the kernel and the mount around one File.
type node struct {
	*File
	t *testing.T

	server    pagemesh.Version
	serverErr error
	writes    uint32 // decides the file's contents
	asked     int
	unsound   bool   // its versions prove nothing
	onAsk     func() // runs while the server's answer is on its way

	pages   map[int64][]byte // the page cache, by offset
	kept    *pagemesh.Version
	changes []change
}

// withNode runs a test on a fake clock, with a file that has settled.
func withNode(t *testing.T, test func(*testing.T, *node)) {
	defer func(real time.Time, last int64) { origin = real; lastStamp.Store(last) }(origin, lastStamp.Swap(0))
	synctest.Test(t, func(t *testing.T) {
		origin = time.Now()
		n := &node{t: t, pages: map[int64][]byte{}}
		n.File = NewStore(settle, 100, n).Add(pagemesh.Identity{File: pagemesh.File{Inode: 7}, Handle: 1}, n)
		n.write()
		pass(2 * settle)
		test(t, n)
	})
}

// pass moves the fake clock.
func pass(d time.Duration) { time.Sleep(d) }

// stamp returns a time that nothing else has.
func stamp() Stamp {
	pass(1)
	defer pass(1)
	return Now()
}

// write changes the file on a server whose timestamps tick once a second.
func (n *node) write() {
	now := time.Now().Truncate(time.Second).UnixNano()
	n.server = pagemesh.Version{Size: fileSize, Mtime: now, Ctime: now}
	n.writes++
}

func contents(writes uint32, e pagemesh.Extent) []byte {
	data := make([]byte, e.Length(fileSize))
	for at := 0; at < len(data); at += pagemesh.PageSize {
		binary.BigEndian.PutUint64(data[at:], uint64(writes)<<32|uint64(e.Offset()+int64(at)))
	}
	return data
}

func (n *node) Retrieve(_ context.Context, offset int64, into []byte) (done int, _ error) {
	for done < len(into) && n.pages[offset+int64(done)] != nil {
		done += copy(into[done:], n.pages[offset+int64(done)])
	}
	return done, nil
}

func (n *node) Resident(b pagemesh.Block) (pages pagemesh.Pages) {
	for i := range pagemesh.BlockPages {
		if n.pages[b.Offset()+int64(i)*pagemesh.PageSize] != nil {
			pages |= 1 << i
		}
	}
	return pages
}

func (n *node) ServerVersion(context.Context) (pagemesh.Version, error) {
	n.asked++
	v := n.server
	if n.onAsk != nil {
		n.onAsk()
	}
	return v, n.serverErr
}

func (n *node) Keep(v *pagemesh.Version) {
	n.kept = nil
	if v != nil {
		n.kept = new(*v)
	}
}

func (n *node) Changed(_ pagemesh.File, _ pagemesh.Version, b pagemesh.Block, c Cause) {
	n.changes = append(n.changes, change{b, c})
}

func (n *node) open(write bool) *View {
	view := n.Open(n.server, stamp(), write)
	if !view.Keep {
		clear(n.pages)
	}
	return &view
}

func (n *node) begin(view *View, e pagemesh.Extent) *Miss {
	into := buffer.Get(e.Pages.Count() * pagemesh.PageSize)
	defer into.Release()
	return n.Begin(view, true, e.Offset(), into)
}

// finish fills a miss from the server. It completes last, so that parked askers find the node at rest.
func (n *node) finish(m *Miss, e pagemesh.Extent) {
	stamp()
	data := contents(n.writes, e)
	for i, page := range slices.Collect(slices.Chunk(data, pagemesh.PageSize)) {
		n.pages[e.Offset()+int64(i)*pagemesh.PageSize] = page
	}
	for _, fl := range m.Flights {
		copy(fl.Data, data)
		m.Complete(fl, pagemesh.Sums(data), true)
	}
	m.End()
}

func (n *node) read(view *View, e pagemesh.Extent) { n.finish(n.begin(view, e), e) }

// offer returns what a peer gets, after a check of its sums.
func (n *node) offer(ctx context.Context, v pagemesh.Version, e pagemesh.Extent, ticket coordinator.Ticket) ([]byte, error) {
	data := make([]byte, e.Length(v.Size))
	sums := make([]pagemesh.Sum, e.Pages.Count())
	err := n.Copy(ctx, v, e, ticket, data, sums)
	if err == nil && !slices.Equal(sums, pagemesh.Sums(data)) {
		n.t.Errorf("the sums of %+v are wrong", e)
	}
	return data, err
}

func (n *node) wantOffer(v pagemesh.Version, e pagemesh.Extent, want error) {
	n.t.Helper()
	data, err := n.offer(n.t.Context(), v, e, 0)
	if !errors.Is(err, want) || err == nil && !slices.Equal(data, contents(n.writes, e)) {
		n.t.Errorf("the offer of %+v gives other bytes, or the error %v for %v", e, err, want)
	}
}

func (n *node) wantChanges(want ...change) {
	n.t.Helper()
	slices.SortStableFunc(n.changes, func(a, b change) int { return int(a.block) - int(b.block) })
	if !slices.Equal(n.changes, want) {
		n.t.Errorf("the listener has heard %v, want %v", n.changes, want)
	}
	n.changes = nil
}

func (*node) Priority() policy.Priority { return policy.Normal }

func (n *node) Shareable() bool { return !n.unsound }
