package simulation

import (
	"context"
	"iter"
	"math"
	"slices"
	"time"
)

// micros is a time or a duration, in the simulation's unit.
type micros int64

const never = micros(math.MaxInt64)

func inMicros(d time.Duration) micros { return micros(d.Microseconds()) }

func (m micros) duration() time.Duration { return time.Duration(m) * time.Microsecond }

const wheelSlots = 1 << 12

// queue is a timing wheel, because a heap would take much of a large run's time.
// Events of one microsecond keep their order.
type queue struct {
	now   micros
	wheel [wheelSlots][]func()
	// later has the events of the wheel's coming laps.
	later map[micros][]event
}

type event struct {
	when micros
	do   func()
}

func (q *queue) at(when micros, do func()) {
	if lap := when / wheelSlots; lap > q.now/wheelSlots {
		q.later[lap] = append(q.later[lap], event{when, do})
	} else {
		q.wheel[when%wheelSlots] = append(q.wheel[when%wheelSlots], do)
	}
}

// tick runs the events of one microsecond, those that they add included.
func (q *queue) tick() {
	due := &q.wheel[q.now%wheelSlots]
	for i := 0; i < len(*due); i++ {
		(*due)[i]()
	}
	*due = (*due)[:0]
	q.now++
	if q.now%wheelSlots == 0 {
		for _, e := range q.later[q.now/wheelSlots] {
			q.at(e.when, e.do)
		}
		delete(q.later, q.now/wheelSlots)
	}
}

// scheduler lets code that blocks, as the agent's does, run in simulated time. What would be a
// goroutine is a task: a coroutine that only events resume. So one runs at a time, in a fixed order.
type scheduler struct {
	queue
	running *task
	// A task whose body has returned is idle, and takes the next with its grown stack.
	tasks, idle []*task
}

type task struct {
	node         *node
	body         func()
	resume, stop func()
	yield        func(struct{}) bool
}

// waiter is a task that waits for a channel which some node's tasks will close.
type waiter struct {
	task     *task
	closed   <-chan struct{}
	deadline micros
}

// stopped unwinds a task that is blocked when the run ends.
type stopped struct{}

func (s *scheduler) newTask() *task {
	t := new(task)
	next, stop := iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != (stopped{}) {
				panic(cause)
			}
		}()
		for t.yield = yield; ; s.block() {
			t.body()
			s.idle = append(s.idle, t)
		}
	})
	t.stop, t.resume = stop, func() {
		s.running = t
		next()
		t.node.wake()
	}
	s.tasks = append(s.tasks, t)
	return t
}

// block returns once an event resumes the running task.
func (s *scheduler) block() {
	if !s.running.yield(struct{}{}) {
		panic(stopped{})
	}
}

func (s *scheduler) sleepUntil(when micros) {
	if when > s.now {
		s.at(when, s.running.resume)
		s.block()
	}
}

// start runs body as a task of the node, after a delay.
func (n *node) start(delay micros, body func()) {
	n.at(n.now+delay, func() {
		if len(n.idle) == 0 {
			n.idle = append(n.idle, n.newTask())
		}
		t := n.idle[len(n.idle)-1]
		n.idle, t.node, t.body = n.idle[:len(n.idle)-1], n, body
		t.resume()
	})
}

// startAll starts some tasks, and returns a channel that closes when all have ended.
func (n *node) startAll(count int, body func(int)) <-chan struct{} {
	left, done := count, make(chan struct{})
	for i := range count {
		n.start(0, func() {
			body(i)
			left--
			if left == 0 {
				close(done)
			}
		})
	}
	return done
}

// await returns once the node has closed a channel, or at the first wake after the deadline.
func (n *node) await(closed <-chan struct{}, deadline micros) {
	n.waiters = append(n.waiters, waiter{n.running, closed, deadline})
	n.block()
}

// wake follows every step of the node's tasks.
func (n *node) wake() {
	n.waiters = slices.DeleteFunc(n.waiters, func(w waiter) bool {
		select {
		case <-w.closed:
		default:
			if n.now < w.deadline {
				return false
			}
		}
		n.at(n.now, w.task.resume)
		return true
	})
}

// Now, Wait and Each make a node a pages.Scheduler.
func (n *node) Now() time.Time { return time.Unix(1e9, int64(n.now.duration())) }

func (n *node) Wait(_ context.Context, closed <-chan struct{}) { n.await(closed, never) }

// Each returns no error, since the simulated origin never fails.
func (n *node) Each(count int, do func(int) error) error {
	others := n.startAll(count-1, func(i int) { _ = do(i + 1) })
	_ = do(0)
	n.await(others, never)
	return nil
}
