package catalog

import (
	"context"
	"errors"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// busyFor is how long after a change a directory's leased queries go to the origin. Listing it after each change would cost more.
	busyFor = 2 * time.Second
	// orphanLasts is the lease of an answer of whose change no news would come.
	orphanLasts = time.Second
	// After a listing, lookups rest this many times as long before they renew it, and ask name by name meanwhile.
	listingRest = 9
	// maxFlights bounds the queries that wait for the origin or a parent.
	maxFlights = 2048
)

// Source answers a query from this node's origin.
type Source func(context.Context, *Query) (*Answer, *Content, error)

// Export is this node's mount of one.
type Export struct {
	// Source finds the directory by the query's Path.
	Source Source
	// PublicOnly says that a user's ids may mean another user on another node.
	PublicOnly bool
}

// Cluster reaches the other nodes.
type Cluster interface {
	// Way returns this node's rank in a directory's tree, and its ancestors, the root last.
	// The tree leaves out silent nodes, and the named ones.
	Way(dir pagemesh.File, skip []pagemesh.NodeName) (rank int, up []pagemesh.Node)
	// Shape is a number that changes when the trees may have.
	Shape() uint64
	Alive(pagemesh.Node) bool
	// Witnesses returns a few nodes to compare refreshes with. Alone says that there is no other, not even out of reach.
	Witnesses() (some []pagemesh.Node, alone bool)
	// Call ends after a bounded wait.
	Call(ctx context.Context, to pagemesh.Node, message []byte) ([]byte, error)
}

// Catalog is this node's answers, for all exports.
type Catalog struct {
	cluster              Cluster
	exports              func(pagemesh.Export) (Export, bool)
	wake                 chan struct{}
	cached, peer, origin atomic.Uint64

	mu sync.Mutex // guards the rest, and all records; nothing is called under it
	answerCache
	touch
	history history
	// serial is the last that NextSerial gave.
	serial Serial
	// used says that this node has asked something.
	used         atomic.Bool
	flights      int
	skippedUntil map[skipped]cache.Stamp
	// shape is that of the trees at the last sweep. unswept asks for another all the same.
	shape   uint64
	unswept bool
	// changed are this node's changes, and outbox the news for subscribers.
	changed map[pagemesh.File]pagemesh.Export
	outbox  map[delivery][]pagemesh.File
}

// New returns an empty catalog, which keeps nothing until SetLimit.
func New(cluster Cluster, exports func(pagemesh.Export) (Export, bool)) *Catalog {
	c := &Catalog{
		cluster: cluster, exports: exports, wake: make(chan struct{}, 1),
		skippedUntil: map[skipped]cache.Stamp{}, changed: map[pagemesh.File]pagemesh.Export{}, outbox: map[delivery][]pagemesh.File{},
	}
	c.answerCache = answerCache{now: cache.Now, index: xsync.NewMap[uint64, *Known](), records: map[pagemesh.File]*record{}, floor: always, refreshed: always, evicted: func(r *record) { c.tellSubscribers(r, true) }}
	c.history.Floor.at, c.lastCompared, c.started = always, always, c.now()
	c.trustedUntil.Store(int64(always))
	c.compareAt.Store(int64(always))
	return c
}

// SetLimit bounds the bytes that the answers take.
func (c *Catalog) SetLimit(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.limit = int(bytes)
	c.dropContents(always)
	c.trim()
}

// Counts returns the answers by their source, and the bytes that they take now.
func (c *Catalog) Counts() (cached, peer, origin, bytes uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cached.Load(), c.peer.Load(), c.origin.Load(), uint64(c.bytes + c.contentBytes)
}

// Refresh forgets all about a path below an export on this node alone, and takes no older answer from others.
func (c *Catalog) Refresh(export pagemesh.Export, path string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refresh(refresh{export, path, c.now()})
}

// Ask returns the answer to one of this node's own queries, or nil if the call must go to the origin.
func (c *Catalog) Ask(ctx context.Context, q *Query, t Terms, local Source) *Known {
	if !q.valid() || !c.inTouch(ctx) {
		return nil
	}
	since := always
	if !t.Frozen {
		since = c.now() - cache.Stamp(t.Lease)
	}
	known, _ := c.find(q.key(t.Frozen), since)
	if known != nil && c.used.Load() && (t.Frozen || c.now() >= known.usableFrom) {
		c.cached.Add(1)
	} else {
		known, _ = c.resolve(ctx, &asking{Query: q, frozen: t.Frozen, since: since, source: local})
	}
	if known == nil || known.Direct {
		return nil
	}
	return known
}

func (q *Query) key(frozen bool) key { return key{q.Dir, q.Path, q.Subject, q.As.Key(), frozen} }

// asking is one query, of this node or of a child.
type asking struct {
	*Query
	frozen bool
	// since is the earliest time at which the origin may have been asked.
	since  cache.Stamp
	source Source
	// child is nil for this node's own.
	child     *pagemesh.Node
	childRank int
}

// flight is a query on its way to a parent or the origin.
type flight struct {
	since    cache.Stamp
	forChild bool
	placed   chan struct{} // closed once rank is set
	rank     int
	// shape is that of the trees when it started.
	shape uint64
	done  chan struct{} // closed once known or err is set, or neither if there is no answer to share
	known *Known
	err   error
}

var errCrowded = errors.New("too many queries are in flight")

// resolve returns neither an answer nor an error if the asker must turn to the origin itself.
func (c *Catalog) resolve(ctx context.Context, a *asking) (*Known, error) {
	for range 3 {
		known, f, started, err := c.consult(a)
		if f == nil {
			return known, err
		}
		<-f.placed
		if a.child != nil && f.rank >= a.childRank {
			return nil, nil // the two nodes disagree on the tree
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		switch {
		case f.known != nil && f.known.Asked >= a.since:
			return f.known, nil
		case started || f.known == nil && (a.child != nil || !f.forChild):
			return nil, f.err
		}
	}
	return nil, nil
}

var userSeed = maphash.MakeSeed()

// consult returns the answer, or else the flight to wait for. It raises a.since to the last news.
func (c *Catalog) consult(a *asking) (_ *Known, f *flight, started bool, _ error) {
	k := a.key(a.frozen)
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.record(a.Export, a.Dir)
	if a.child == nil {
		c.used.Store(true)
	}
	if k.frozen {
		known, stale := c.find(k, a.since)
		if known != nil {
			c.cached.Add(1)
			return known, nil, false, nil
		}
		// The child has been refreshed and this node has not, so it keeps what it has seen.
		k.frozen = !stale
	}
	if !k.frozen {
		if a.child != nil {
			c.subscribe(r, *a.child)
		} else if c.now() < r.busyUntil {
			return nil, nil, false, nil
		}
	}
	// What is new to an immutable tree must not undo a change that this node knows of either.
	a.since = max(a.since, r.notBefore)
	known, stale := c.find(k, a.since)
	if known != nil {
		c.cached.Add(1)
		return known, nil, false, nil
	}
	if stale && a.child == nil && a.Subject.Topic == Listing && c.now() < r.restUntil {
		return nil, nil, false, nil
	}
	a.since = max(a.since, c.lastRefresh(a.Query))
	f = r.flights[k]
	if f != nil {
		return nil, f, false, nil
	}
	if c.flights >= maxFlights {
		return nil, nil, false, errCrowded
	}

	user := maphash.String(userSeed, k.user)
	if r.user == 0 {
		r.user = user
	}
	r.several = r.several || r.user != user
	q := *a.Query
	// A renewal needs no bytes: those who have opened the file hold them.
	q.Vet, q.Content = q.Vet || r.several, q.Content && !stale
	f = &flight{since: a.since, forChild: a.child != nil, placed: make(chan struct{}), done: make(chan struct{})}
	if r.flights == nil {
		r.flights = map[key]*flight{}
	}
	r.flights[k] = f
	c.flights++
	// The flight outlives an asker that is killed, or tires of waiting.
	go func() {
		start := c.now()
		content := c.fetch(f, &q, k.frozen, a.source)
		c.finish(r, k, f, &q, content, c.now()-start)
	}()
	return nil, f, true, nil
}

func (c *Catalog) finish(r *record, k key, f *flight, q *Query, content *Content, took cache.Stamp) {
	if f.known != nil {
		f.known.index()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	defer close(f.done)
	c.flights--
	wait.Wake(c.wake) // even without an answer there may be subscribers to look after
	delete(r.flights, k)
	if len(r.flights) == 0 {
		r.flights = nil
	}
	if f.known == nil {
		return
	}
	if len(f.known.Entries) > 0 {
		r.restUntil = c.now() + listingRest*took
	}
	c.unswept = c.unswept || !k.frozen && f.shape != c.shape
	if content != nil {
		c.keepContent(f.known, content)
	}
	if r.use != nil && f.known.Asked >= c.lastRefresh(q) && (k.frozen || f.known.Asked >= r.notBefore) {
		c.put(r, k, f.known)
	}
}
