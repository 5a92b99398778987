package catalog

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/transport"
)

// A node cannot tell the instant at which it is cut off, frozen or back. So it
// uses its answers only for a while after it has compared its history with
// other nodes'. It compares only while answers are asked for.

const (
	// TrustFor is that while. So long after a refresh, a node that has missed it uses no older answer.
	TrustFor = 2 * time.Second
	// compareEvery renews it before any call has to wait.
	compareEvery = TrustFor / 2
	// retryEvery is the pace of a node that has reached nobody.
	retryEvery = 100 * time.Millisecond
	// Once one witness has answered, the others get stragglers more: the first may have been away too.
	stragglers = 50 * time.Millisecond
)

// touch is the state of the comparisons. Catalog.mu guards what is not atomic.
type touch struct {
	trustedUntil, compareAt atomic.Int64 // of cache.Stamp
	// comparing is closed when the comparison under way ends. It is nil if there is none.
	comparing chan struct{}
	// away says that the last one has reached nobody, and alone that there was nobody to reach.
	away, alone bool
	// started is when the history began, and lastCompared when it was last known to be whole.
	started, lastCompared cache.Stamp
}

// comparison has the sum of the sender's history and, if the receiver's is known to differ, the history.
type comparison struct {
	Sum     uint64   `cbor:"1,keyasint"`
	History *history `cbor:"2,keyasint,omitempty"`
	// Uptime is for how long the sender has been told of refreshes.
	Uptime time.Duration `cbor:"3,keyasint,omitempty"`
}

// inTouch reports whether the answers may be used. It waits for a comparison unless the last one has failed.
func (c *Catalog) inTouch(ctx context.Context) bool {
	now := int64(c.now())
	if now < c.compareAt.Load() {
		return now < c.trustedUntil.Load()
	}
	// The comparison under way may have started before this node was frozen.
	for range 2 {
		c.mu.Lock()
		if c.comparing == nil {
			c.comparing = make(chan struct{})
			go c.compare()
		}
		done, away := c.comparing, c.away
		c.mu.Unlock()
		if trusted := now < c.trustedUntil.Load(); trusted || away {
			return trusted
		}
		select {
		case <-done:
		case <-ctx.Done():
			return false
		}
		if now < c.trustedUntil.Load() {
			return true
		}
	}
	return false
}

// MembersChanged makes a node that was alone compare before it takes an answer from another.
func (c *Catalog) MembersChanged() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.alone {
		c.trustedUntil.Store(int64(always))
		c.compareAt.Store(int64(always))
	}
}

// testimony is what a witness can say of the time since the last comparison. The best counts.
type testimony uint8

const (
	unreached testimony = iota
	// tooYoung is a worker that has started in that time.
	tooYoung
	// reachable is an earlier release. It has no history, but it shows that a refresh can get here.
	reachable
	whole
)

func (c *Catalog) compare() {
	start := c.now()
	witnesses, alone := c.cluster.Witnesses()
	c.mu.Lock()
	gap := time.Duration(start - c.lastCompared)
	if c.alone || c.lastCompared == always { // it has missed nothing, or has nothing
		gap = 0
	}
	c.mu.Unlock()
	results := make(chan testimony, len(witnesses))
	for _, node := range witnesses {
		go func() { results <- c.compareWith(node, gap) }()
	}
	var (
		best testimony
		late <-chan time.Time
	)
	for waiting := len(witnesses); waiting > 0; waiting-- {
		select {
		case t := <-results:
			best = max(best, t)
			if best >= reachable && late == nil {
				late = time.After(stragglers)
			}
		case <-late:
			waiting = 0
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.comparing)
	wasAway := c.away
	c.comparing, c.alone, c.away = nil, alone, best == unreached && !alone
	if c.away {
		c.compareAt.Store(int64(c.now()) + int64(retryEvery))
		return
	}
	if best == tooYoung || wasAway && best != whole { // nobody can say what was missed
		c.forgetAll(c.now())
	}
	c.lastCompared = start
	c.trustedUntil.Store(int64(start) + int64(TrustFor))
	c.compareAt.Store(int64(start) + int64(compareEvery))
}

// compareWith leaves both nodes with the refreshes of both.
func (c *Catalog) compareWith(node pagemesh.Node, gap time.Duration) testimony {
	c.mu.Lock()
	own := &comparison{Sum: c.history.sum()}
	c.mu.Unlock()
	theirs, err := c.exchange(node, own)
	if errors.Is(err, transport.Unsupported) {
		return reachable
	} else if err != nil {
		return unreached
	}
	own = c.compared(theirs)
	if theirs.History != nil && own.History != nil {
		_, _ = c.exchange(node, own) // it compares for itself before it uses an answer
	}
	if theirs.Uptime < gap {
		return tooYoung
	}
	return whole
}

var errBadHistory = errors.New("the history of refreshes is malformed")

func (c *Catalog) exchange(node pagemesh.Node, own *comparison) (*comparison, error) {
	message, err := encoder.Marshal(request{Comparison: own})
	if err != nil {
		return nil, err
	}
	result, err := c.cluster.Call(context.Background(), node, message)
	if err != nil {
		return nil, err
	}
	var theirs comparison
	if decoder.Unmarshal(result, &theirs) != nil || !theirs.valid() {
		return nil, errBadHistory
	}
	return &theirs, nil
}

func (c *comparison) valid() bool { return c.History == nil || c.History.valid() }

// compared takes another node's comparison, and returns the reply to it.
func (c *Catalog) compared(theirs *comparison) *comparison {
	c.mu.Lock()
	defer c.mu.Unlock()
	if theirs.History != nil {
		c.merge(theirs.History)
	}
	own := &comparison{Sum: c.history.sum(), Uptime: time.Duration(c.now() - c.started)}
	if own.Sum != theirs.Sum {
		own.History = c.history.aged(c.now())
	}
	return own
}
