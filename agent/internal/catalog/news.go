package catalog

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/internal/wait"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// newsPause lets changes gather. It is spent once on the way up a tree, and once on each level down.
	newsPause = 25 * time.Millisecond
	// sweepEvery is the pace at which subscriptions are checked, while there are any.
	sweepEvery = 500 * time.Millisecond
	// maxNews bounds each queue. News that does not fit costs at most a lease.
	maxNews        = 1 << 14
	noticeDirs     = 1024
	maxSendingNews = 256
)

type delivery struct {
	to     pagemesh.Node
	export pagemesh.Export
	lapsed bool
}

// Changed takes note that the origin's answers about a directory have changed, and has that announced. It waits for nothing.
func (c *Catalog) Changed(export pagemesh.Export, dir pagemesh.File) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.used.Load() || c.records[dir] != nil {
		c.void(c.record(export, dir), false)
	} else {
		c.floor = c.now() // a node that shares nothing keeps no records
	}
	if len(c.changed) < maxNews {
		c.changed[dir] = export
	}
	wait.Wake(c.wake)
}

// void ends a directory's leased answers, here and below. The caller holds mu.
func (c *Catalog) void(r *record, lapsed bool) {
	r.notBefore = c.now()
	if !lapsed {
		r.busyUntil = r.notBefore + cache.Stamp(busyFor)
	}
	for known := range r.all() {
		if !known.key.frozen {
			c.remove(known)
		}
	}
	c.tellSubscribers(r, lapsed)
}

// subscribe has a node told of a directory's next change. The caller holds mu.
func (c *Catalog) subscribe(r *record, node pagemesh.Node) {
	if r.subscribers[node] {
		return
	}
	if len(r.subscribers) >= maxSubscribers {
		c.tellSubscribers(r, true)
	}
	if r.subscribers == nil {
		r.subscribers = map[pagemesh.Node]bool{}
	}
	r.subscribers[node] = true
	c.bytes += subscriberBytes
	c.trim()
}

// tellSubscribers ends their subscriptions. The caller holds mu.
func (c *Catalog) tellSubscribers(r *record, lapsed bool) {
	for node := range r.subscribers {
		if d := (delivery{node, r.export, lapsed}); len(c.outbox) < maxNews && len(c.outbox[d]) < maxNews {
			c.outbox[d] = append(c.outbox[d], r.dir)
		}
		wait.Wake(c.wake)
	}
	c.bytes -= subscriberBytes * len(r.subscribers)
	r.subscribers = nil
}

func (c *Catalog) noticed(n *notice) error {
	if _, mounted := c.exports(n.Export); !mounted {
		return transport.Unsupported
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, dir := range n.Dirs {
		if r := c.records[dir]; r != nil {
			c.void(r, n.Lapsed)
		}
	}
	return nil
}

// Run sends the news, and drops what has lapsed, until ctx ends.
func (c *Catalog) Run(ctx context.Context) {
	var (
		senders errgroup.Group
		swept   time.Time
	)
	senders.SetLimit(maxSendingNews)
	defer senders.Wait() //nolint:errcheck // they have no errors
	for idle := true; ; {
		var tick <-chan time.Time
		if !idle {
			tick = time.After(sweepEvery)
		}
		select {
		case <-ctx.Done():
			return
		case <-c.wake:
			time.Sleep(newsPause)
		case <-tick:
		}
		if start := time.Now(); start.Sub(swept) > sweepEvery && c.sweepDue() {
			c.sweep()
			// However fast a large cluster changes, this takes a tenth of a core at most.
			swept = time.Now().Add(9 * time.Since(start))
		}

		c.mu.Lock()
		c.dropContents(c.now() - cache.Stamp(contentLasts))
		changed, outbox := c.changed, c.outbox
		c.changed, c.outbox = map[pagemesh.File]pagemesh.Export{}, map[delivery][]pagemesh.File{}
		idle = len(c.records)+len(c.contents) == 0
		c.mu.Unlock()
		// A silent node must not hold up the news for the others.
		for d, dirs := range outbox {
			senders.Go(func() error { c.send(ctx, d, dirs); return nil })
		}
		for d, dirs := range c.byRoot(changed) {
			senders.Go(func() error { c.announce(ctx, d, dirs, maxTries); return nil })
		}
		for _, s := range c.toRecheck() {
			senders.Go(func() error { c.recheck(ctx, s); return nil })
		}
	}
}

// byRoot leaves out the directories whose root this node is.
func (c *Catalog) byRoot(changed map[pagemesh.File]pagemesh.Export) map[delivery][]pagemesh.File {
	all := map[delivery][]pagemesh.File{}
	for dir, export := range changed {
		if _, up := c.way(export, dir); len(up) > 0 {
			d := delivery{to: up[len(up)-1], export: export}
			all[d] = append(all[d], dir)
		}
	}
	return all
}

// announce turns to the next root if one fails, as the askers do.
func (c *Catalog) announce(ctx context.Context, d delivery, dirs []pagemesh.File, tries int) {
	if c.send(ctx, d, dirs) || tries == 1 {
		return
	}
	changed := map[pagemesh.File]pagemesh.Export{}
	for _, dir := range dirs {
		changed[dir] = d.export
	}
	for d, dirs := range c.byRoot(changed) {
		c.announce(ctx, d, dirs, tries-1)
	}
}

func (c *Catalog) send(ctx context.Context, d delivery, dirs []pagemesh.File) bool {
	for part := range slices.Chunk(dirs, noticeDirs) {
		if _, err := c.call(ctx, d.to, d.export, request{Notice: &notice{d.export, part, d.lapsed}}); err != nil {
			return false
		}
	}
	return true
}

// sweepDue reports whether the trees may have changed since it last said so.
func (c *Catalog) sweepDue() bool {
	shape := c.cluster.Shape()
	c.mu.Lock()
	defer c.mu.Unlock()
	due := c.unswept || shape != c.shape
	c.shape, c.unswept = shape, false
	return due
}

// sweep voids the leased answers of whose change no news would come any more:
// the parent has gone, or this node is no longer the root.
func (c *Catalog) sweep() {
	type source struct {
		record *record
		via    pagemesh.Node
	}
	sources := map[source]bool{}
	c.mu.Lock()
	for _, r := range c.records {
		traced := len(r.flights) > 0
		for known := range r.all() {
			if !known.key.frozen && !known.orphan {
				sources[source{r, known.via}], traced = true, true
			}
		}
		if !traced { // nothing says where its own news comes from
			c.tellSubscribers(r, true)
		}
	}
	c.mu.Unlock()
	for s := range sources {
		if s.via == (pagemesh.Node{}) {
			if _, up := c.way(s.record.export, s.record.dir); len(up) == 0 {
				continue
			}
		} else if c.cluster.Alive(s.via) {
			continue
		}
		c.mu.Lock()
		c.void(s.record, true)
		c.mu.Unlock()
	}
}
