package catalog

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	testExport = pagemesh.Export("server:/x")
	// hop is a message's time on its way.
	hop = time.Millisecond
)

var (
	frozen     = Terms{Frozen: true}
	hour       = Terms{Lease: time.Hour}
	alice, bob = &origin.Cred{UID: 1}, &origin.Cred{UID: 2}
)

// world is catalogs that call each other directly, and their server, in synctest's time.
// All trees are binary, in the order of the nodes.
type world struct {
	*testing.T
	nodes []*node
	// state is the server's. Each answer has it as its mtime.
	state        atomic.Int64
	trips, calls atomic.Int64

	mu sync.Mutex // guards the rest, and the nodes' switches
	// delay is the server's.
	delay time.Duration
	// answer edits the server's.
	answer func(*Query, *Answer) *Content
	// meddle may replace a call.
	meddle func(to *node, r request) (result []byte, replaced bool, err error)
	shape  uint64
	// witnessed makes the nodes compare their refreshes.
	witnessed bool
}

type node struct {
	*Catalog
	pagemesh.Node
	world                       *world
	dead, unmounted, publicOnly bool
	// backwards makes it see the nodes in the other order.
	backwards bool
}

func inWorld(t *testing.T, nodes int, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, delay: 5 * time.Millisecond, shape: 1}
		start := time.Now()
		var ticks atomic.Int64 // so that no two stamps are equal
		for i := range nodes {
			n := &node{Node: pagemesh.Node{Name: pagemesh.NodeName(fmt.Sprint("n", i))}, world: w}
			n.Catalog = New(n, n.export)
			n.now = func() cache.Stamp { // no two nodes' clocks agree
				return cache.Stamp(time.Since(start)+time.Duration(i*7%5)*time.Hour) + cache.Stamp(ticks.Add(1))
			}
			n.started = n.now()
			n.SetLimit(8 << 20)
			w.nodes = append(w.nodes, n)
			go n.Run(t.Context())
		}
		test(w)
		time.Sleep(time.Minute) // for flights that have outlived their askers
	})
}

func (w *world) change(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) source(_ context.Context, q *Query) (*Answer, *Content, error) {
	w.trips.Add(1)
	a := &Answer{Public: true, Attr: Attr{Inode: q.Dir.Inode, Mode: unix.S_IFDIR, Mtime: w.state.Load(), UID: q.As.UID}}
	if q.Subject.Topic == Listing {
		a.Entries = []Entry{{Name: "b\xff", Attr: Attr{Mode: unix.S_IFREG}}, {Name: "a", Attr: Attr{Local: true}}}
	}
	w.mu.Lock()
	delay, edit := w.delay, w.answer
	w.mu.Unlock()
	time.Sleep(delay)
	if edit == nil {
		return a, nil, nil
	}
	return a, edit(q, a), nil
}

func (n *node) export(name pagemesh.Export) (Export, bool) {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	return Export{n.world.source, n.publicOnly}, name == testExport && !n.unmounted
}

func (n *node) Way(_ pagemesh.File, skip []pagemesh.NodeName) (rank int, up []pagemesh.Node) {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	order := slices.DeleteFunc(slices.Clone(n.world.nodes), func(m *node) bool { return m != n && m.dead || slices.Contains(skip, m.Name) })
	if n.backwards {
		slices.Reverse(order)
	}
	rank = slices.Index(order, n)
	for at := rank; at > 0; up = append(up, order[at].Node) {
		at = (at - 1) / 2
	}
	return rank, up
}

func (n *node) Shape() uint64 {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	return n.world.shape
}

// find needs w.mu.
func (w *world) find(peer pagemesh.Node) *node {
	return w.nodes[slices.IndexFunc(w.nodes, func(n *node) bool { return n.Node == peer })]
}

func (n *node) Alive(peer pagemesh.Node) bool {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	return !n.world.find(peer).dead
}

func (n *node) Call(ctx context.Context, peer pagemesh.Node, message []byte) ([]byte, error) {
	w := n.world
	w.calls.Add(1)
	time.Sleep(hop)
	defer time.Sleep(hop)
	var r request
	if err := decoder.Unmarshal(message, &r); err != nil {
		w.Error(err)
	}
	w.mu.Lock()
	to := w.find(peer)
	meddle, cut := w.meddle, n.dead || to.dead
	w.mu.Unlock()
	if cut {
		return nil, transport.ErrSilent
	} else if meddle != nil {
		if result, replaced, err := meddle(to, r); replaced {
			return result, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return to.Serve(ctx, n.Node, message)
}

func (w *world) setDead(n *node, dead bool) { w.change(func() { n.dead, w.shape = dead, w.shape+1 }) }

var testDir = pagemesh.File{Inode: 7}

func query(topic Topic, name string, as *origin.Cred) *Query {
	return &Query{Export: testExport, Dir: testDir, Path: "a/b", Subject: Subject{Topic: topic, Name: name}, As: as}
}

func (n *node) ask(q *Query, t Terms) *Known {
	return n.Ask(context.Background(), q, t, n.world.source)
}

// sees returns the state of the server that a node takes for true. Like the mount, it turns to the origin for want of an answer.
func (n *node) sees(t Terms) int64 {
	if k := n.ask(query(Stat, "a", alice), t); k != nil {
		return k.Attr.Mtime
	}
	n.world.trips.Add(1)
	return n.world.state.Load()
}

// allSee asks on some nodes at once.
func (w *world) allSee(nodes []*node, t Terms, want int64) {
	w.Helper()
	got := make([]int64, len(nodes))
	var crowd sync.WaitGroup
	for i, n := range nodes {
		crowd.Go(func() { got[i] = n.sees(t) })
	}
	crowd.Wait()
	if slices.ContainsFunc(got, func(state int64) bool { return state != want }) {
		w.Errorf("the nodes see %v, want %d", got, want)
	}
}

// wantTrips checks the trips to the server since the last check.
func (w *world) wantTrips(want int64) {
	w.Helper()
	if got := w.trips.Swap(0); got != want {
		w.Errorf("%d trips to the server, want %d", got, want)
	}
}
