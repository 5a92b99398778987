package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// laneIdle is the least time for which an unused lane is kept. It is closed within twice that.
	laneIdle = 30 * time.Second
	// sweepEvery is the pace at which a session checks its calls' timeouts.
	sweepEvery = 100 * time.Millisecond
)

var (
	// errDetour is the error of a call that one session could not carry, and another may.
	errDetour = errors.New("the connection cannot carry the call")
	// errBlackHole ends a lane that is silent while its node answers over QUIC.
	errBlackHole = errors.New("the connection has fallen silent, although the node answers over QUIC")
	errIdle      = errors.New("the connection is not needed")
)

// session is the asker's end of a session. A caller writes its own request, and the session's reader wakes it.
type session struct {
	ctx context.Context // ends with the session, and says why
	end context.CancelCauseFunc
	// One of these is set before open: streams if the node wants a QUIC stream for each call.
	wire    *wire
	streams *quic.Conn
	// places has a value for each call that may yet be sent, and none before open.
	places chan struct{}
	// cancels has the numbers of calls that have left unanswered.
	cancels chan uint32
	heard   *atomic.Uint64
	// doubted is nil unless this is a lane. It has a value after a call has heard nothing for a while.
	doubted chan struct{}
	// vouched is one more than heard was when the node last answered over QUIC, or 0.
	vouched atomic.Uint64

	mu      sync.Mutex // guards the rest, and the wire's read deadline; nothing blocks under it
	calls   map[uint32]*call
	last    uint32
	used    bool  // since the last look
	filling *call // is having its reply read
	// interrupted is set while a caller waits for the reader to let go of its call.
	interrupted chan struct{}
	sweeper     *time.Timer // nil unless it is running
	lastHeard   uint64
	quiet       time.Duration // since heard was lastHeard
}

func newSession(ctx context.Context, end context.CancelCauseFunc, heard *atomic.Uint64) *session {
	s := &session{
		ctx: ctx, end: end, heard: heard,
		places: make(chan struct{}, maxStreams), cancels: make(chan uint32, maxStreams), calls: map[uint32]*call{},
	}
	context.AfterFunc(ctx, func() { s.abort(errDetour, func(*request) bool { return true }) })
	return s
}

func (s *session) isLane() bool { return s.doubted != nil }

// open lets calls be sent.
func (s *session) open() {
	for range maxStreams {
		s.places <- struct{}{}
	}
}

// run returns once the session has ended, with the reason. For a lane, ping calls the node over QUIC.
func (s *session) run(ping func(context.Context) error) error {
	var reader sync.WaitGroup
	defer reader.Wait()
	context.AfterFunc(s.ctx, func() { _ = s.wire.carrier.Close() }) // this ends a write too
	reader.Go(func() { s.end(s.readReplies()) })
	for idle := time.Tick(laneIdle); ; {
		select {
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		case id := <-s.cancels:
			_ = s.wire.send(s.ctx, DefaultTimeouts.patience(), id, nil, nil) // if it fails, the session ends and so does the call
		case <-s.doubted:
			if heard := s.heard.Load(); s.vouched.Load() != heard+1 && ping(s.ctx) == nil {
				s.vouched.Store(heard + 1)
			}
		case <-idle:
			s.mu.Lock()
			if s.isLane() && !s.used && len(s.calls) == 0 { // QUIC closes its own idle connections
				s.end(errIdle)
			}
			s.used = false
			s.mu.Unlock()
		}
	}
}

// call makes one call within the timeouts. Once it has returned, nothing writes to the call's memory.
func (s *session) call(ctx context.Context, limits Timeouts, c *call) error {
	err := errDetour
	if s.enter(c, limits) {
		err = s.exchange(ctx, c)
		s.leave(c)
	}
	if !errors.Is(err, errDetour) {
		return err
	}
	switch cause := context.Cause(s.ctx); {
	case errors.Is(cause, ErrSilent):
		return ErrSilent
	case cause != nil:
		return fmt.Errorf("%w: %w", errDetour, cause)
	}
	return err
}

func (s *session) exchange(ctx context.Context, c *call) error {
	select {
	case <-s.places:
		defer func() { s.places <- struct{}{} }()
	case err := <-c.done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if s.streams != nil {
		defer s.startStreamCall(c)()
	} else if err := s.wire.send(ctx, c.limits.patience(), c.id, &c.req, nil); err != nil {
		return err
	}
	select {
	case err := <-c.done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// enter reports whether the session takes a call. One that finds a lane full has QUIC to go to.
func (s *session) enter(c *call, limits Timeouts) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil || s.isLane() && len(s.calls) >= maxStreams {
		return false
	}
	if len(s.calls) == 0 {
		s.vouched.Store(0) // an answer from before this wait does not show that the node still lives
	}
	s.last++
	c.id, c.limits, c.answered, c.result = s.last, limits, false, nil
	s.calls[c.id], s.used = c, true
	c.age = -sweepEvery // the next sweep may come at once, so it does not count
	if s.sweeper == nil {
		c.age, s.quiet, s.lastHeard = 0, 0, s.heard.Load()
		s.sweeper = time.AfterFunc(sweepEvery, s.sweep)
	}
	return true
}

// leave takes a call out of the reader's reach, and has the node told if it has yet to answer.
func (s *session) leave(c *call) {
	s.mu.Lock()
	delete(s.calls, c.id)
	var interrupted chan struct{}
	if s.filling == c {
		interrupted = make(chan struct{})
		s.interrupted = interrupted
		_ = s.wire.carrier.SetReadDeadline(time.Unix(1, 0)) // fails only if it is closed, which ends the read too
	} else if !c.answered {
		wait.Offer(s.cancels, c.id) // if there is no room, the node's own deadline will end it
	}
	s.mu.Unlock()
	if interrupted != nil {
		<-interrupted
	}
	if len(c.done) > 0 {
		<-c.done //nolint:errcheck // the caller has had its own reason to end
	}
}

// settle wakes a caller, unless that has been done or it has left. The caller of settle holds s.mu.
func (s *session) settle(c *call, err error) {
	if s.calls[c.id] == c {
		delete(s.calls, c.id)
		c.done <- err
	}
}

// abort ends some of the calls in progress.
func (s *session) abort(cause error, which func(*request) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.calls {
		if which(&c.req) {
			s.settle(c, cause)
		}
	}
}

// sweep ends the calls that have passed their timeouts, and runs as long as there are any. It counts
// its own ticks and not the clock, so that a pause of this process is not blamed on the node.
//
// A silent lane may mean a dead node or a dead connection. QUIC is asked which while the wait is
// still running, so that neither costs a second one.
func (s *session) sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.quiet += sweepEvery
	if heard := s.heard.Load(); heard != s.lastHeard {
		s.lastHeard, s.quiet = heard, 0
	}
	for _, c := range s.calls {
		c.age += sweepEvery
		switch quiet := min(s.quiet, c.age); {
		case quiet >= c.limits.Silence && s.vouched.Load() == s.lastHeard+1:
			s.end(errBlackHole)
		case quiet >= c.limits.Silence:
			s.end(ErrSilent) // QUIC backs off on a silent path, and a new connection notices sooner that it is back
		case c.age >= c.limits.Stall:
			s.settle(c, ErrStalled)
		case quiet+sweepEvery > c.limits.Silence/2:
			wait.Wake(s.doubted)
		}
	}
	if len(s.calls) == 0 {
		s.sweeper = nil
	} else {
		s.sweeper.Reset(sweepEvery)
	}
}

// readReplies reads each body straight into its caller's memory.
func (s *session) readReplies() error {
	for r, room := new(reply), new(fields); ; *r = (reply{}) {
		id, err := s.wire.read(r, room)
		if err == nil {
			s.deliver(id, r)
		} else if !errors.Is(err, errKeepAlive) {
			return err
		}
		if err := s.wire.skip(); err != nil {
			return err
		}
	}
}

func (s *session) deliver(id uint32, r *reply) {
	s.mu.Lock()
	c := s.calls[id]
	s.filling = c
	s.mu.Unlock()
	if c == nil {
		return
	}
	body := &s.wire.body
	err := c.receive(r, body)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.filling = nil
	switch {
	case s.interrupted != nil:
		_ = s.wire.carrier.SetReadDeadline(time.Time{}) // a failure shows in the next read
		close(s.interrupted)
		s.interrupted = nil
	case err != nil && body.N > 0 && !errors.Is(err, ErrCorrupt):
		s.settle(c, errDetour)
	case c.req.Call != nil && errors.Is(err, io.ErrUnexpectedEOF): // more pieces follow
	default:
		c.answered = true
		s.settle(c, err)
	}
}
