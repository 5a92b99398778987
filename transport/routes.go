package transport

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
)

const (
	// laneWorth is what a node must be asked for before a lane is dialled. A few pages do not repay the handshake.
	// A small call counts as a page.
	laneWorth = pagemesh.BlockSize
	// A lane that has failed is tried again after firstRetry, then twice as late each time.
	firstRetry = 2 * time.Second
	lastRetry  = 5 * time.Minute
	// maxComplaints bounds the nodes that the log names for want of a lane. A firewall tends to block all.
	maxComplaints = 16
)

// Route says how large replies come from a node.
type Route struct {
	// Lane is never BulkAuto.
	Lane Bulk
	// Note says why, unless that is the lane that this node would choose. Cure is set if that is a fault.
	Note, Cure string
}

// route is what an endpoint knows of the way to one node, for one class of session. Endpoint.mu guards it.
type route struct {
	Route
	lane *session // nil unless one is open
	// changed is set while a lane is being dialled or is open, and is closed at the end of either.
	changed chan struct{}
	// opening is open while calls had better wait for the lane than take QUIC.
	opening  chan struct{}
	asked    int // bytes, while there was no lane
	retryAt  time.Time
	delay    time.Duration
	lastUsed time.Time
}

// laneTo returns the open lane for a request to a node, or nil. Pings and the operator's commands keep to QUIC.
func (e *Endpoint) laneTo(ctx context.Context, node pagemesh.Node, req *request) *session {
	if e.own.Lane == BulkQUIC || req.Ping || req.Command != nil {
		return nil
	}
	e.mu.Lock()
	r := e.route(node, req.class())
	if r == nil {
		e.mu.Unlock()
		return nil
	}
	if r.changed == nil {
		r.asked = min(r.asked+max(req.bulk(), pagemesh.PageSize), laneWorth)
		if r.asked == laneWorth && r.lastUsed.After(r.retryAt) {
			e.dial(node, req.class(), r)
		}
	}
	l, opening := r.lane, r.opening
	e.mu.Unlock()
	if l != nil || opening == nil {
		return l
	}
	select {
	case <-opening:
	case <-ctx.Done():
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return r.lane
}

// Route tries the lane to a node now, however lately it has failed, and says what came of that.
func (e *Endpoint) Route(ctx context.Context, to pagemesh.Node) (Route, error) {
	if e.own.Lane == BulkQUIC {
		return e.own, nil
	}
	ping := newCall(request{Protocol: protocol, From: e.self, Ping: true})
	defer ping.free()
	for dialled := false; ; {
		e.mu.Lock()
		r := e.route(to, bulk)
		if r == nil {
			e.mu.Unlock()
			return Route{}, Busy
		}
		if r.changed == nil && !dialled {
			e.dial(to, bulk, r)
		}
		state, l, changed := r.Route, r.lane, r.changed
		e.mu.Unlock()
		if changed == nil {
			return state, nil
		}
		dialled = dialled || l == nil
		// An open lane may have died unnoticed.
		if l != nil && (l.call(ctx, *e.timeouts.Load(), ping) == nil || l.ctx.Err() == nil) {
			return state, ctx.Err()
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return Route{}, ctx.Err()
		}
	}
}

// route returns nil if the endpoint is closed, or has no room. The caller holds e.mu.
func (e *Endpoint) route(node pagemesh.Node, c class) *route {
	r := e.routes[c][node]
	if e.ctx.Err() != nil || r == nil && len(e.routes[c]) >= maxOutgoing && !e.forgetIdlest(e.routes[c]) {
		return nil
	}
	if r == nil {
		r = &route{Route: Route{Lane: BulkQUIC}}
		e.routes[c][node] = r
	}
	r.lastUsed = time.Now()
	return r
}

// forgetIdlest makes room, unless even the idlest route may have calls in progress.
func (e *Endpoint) forgetIdlest(routes map[pagemesh.Node]*route) bool {
	var (
		idlest *route
		name   pagemesh.Node
	)
	for node, r := range routes {
		if idlest == nil || r.lastUsed.Before(idlest.lastUsed) {
			idlest, name = r, node
		}
	}
	if idlest.changed != nil {
		if idlest.lane == nil || time.Since(idlest.lastUsed) < e.timeouts.Load().Stall {
			return false
		}
		idlest.lane.end(errIdle)
	}
	delete(routes, name)
	return true
}

// dial starts the owner of a lane. The caller holds e.mu.
func (e *Endpoint) dial(node pagemesh.Node, c class, r *route) {
	opening := make(chan struct{})
	release := sync.OnceFunc(func() { close(opening) })
	r.changed, r.opening = make(chan struct{}), opening
	if r.delay > 0 || c == small {
		release() // it has failed before, or QUIC is open and as quick
	}
	e.tasks.Go(func() {
		l, state := e.open(node, c, release)
		e.record(node, r, l, state)
		release()
		if l == nil {
			return
		}
		opened := time.Now()
		cause := l.run(func(ctx context.Context) error { return e.Ping(ctx, node) })
		state = Route{Lane: BulkQUIC, Note: "the lane has ended: " + cause.Error()}
		if errors.Is(cause, errBlackHole) {
			state = blocked(node, cause)
			e.endLanes(node, cause) // or the other would cost a wait of its own
		}
		e.record(node, r, nil, state)
		if time.Since(opened) >= laneIdle && state.Cure == "" {
			e.mu.Lock()
			defer e.mu.Unlock()
			r.delay, r.retryAt = 0, time.Time{}
		}
	})
}

func (e *Endpoint) endLanes(node pagemesh.Node, cause error) {
	for _, s := range e.sessionsTo(node) {
		if s.isLane() {
			s.end(cause)
		}
	}
}

// record takes note of the start of a lane or, with nil, of its end or failure.
func (e *Endpoint) record(node pagemesh.Node, r *route, l *session, state Route) {
	e.mu.Lock()
	close(r.changed)
	r.Route, r.lane, r.changed = state, l, nil
	complained := e.complaints[node.Name]
	complain := state.Cure != "" && !complained && len(e.complaints) < maxComplaints
	if complain {
		e.complaints[node.Name] = true
	}
	if l != nil {
		r.changed = make(chan struct{})
		delete(e.complaints, node.Name)
	} else {
		r.delay = min(max(firstRetry, 2*r.delay), lastRetry)
		r.asked, r.retryAt = 0, time.Now().Add(r.delay)
	}
	e.mu.Unlock()

	switch {
	case complain:
		e.log.Warn("there is no TCP lane to a node; its pages come over QUIC until there is", "node", node.Name, "error", state.Note, "cure", state.Cure)
	case complained && l != nil:
		e.log.Info("the TCP lane to a node is open again", "node", node.Name)
	default:
		e.log.Debug("the lane to a node has changed", "node", node.Name, "lane", state.Lane, "why", state.Note)
	}
}
