package exerciser

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

const (
	page  = 4 << 10
	block = 256 << 10

	// One file at a time has its turn to be changed. The others are only read,
	// and so come to rest for long enough to be shared, with no need to wait.
	filesInLane = 24
	callsInTurn = 250

	trailLength = 60
)

var users = []int{1001, 1002, 1003}

// errInDoubt ends the use of a file whose state a worker's death has left open.
var errInDoubt = errors.New("the call is in doubt")

// A lane is one thread's series of calls, on files of its own.
type lane struct {
	plan   *Plan
	random *rand.Rand
	files  []*file
	noise  []byte // has no zero, so that a hole never passes for data
	buffer []byte
	uid    int
	names  int
	calls  int

	// mu guards what the reporter reads: the following, and each file's trail.
	mu    sync.Mutex
	tally Tally
	busy  *file
}

func newLane(plan *Plan, id int) (*lane, error) {
	l := &lane{
		plan: plan, random: rand.New(rand.NewPCG(plan.Seed, uint64(id))),
		noise: make([]byte, 4*block), buffer: make([]byte, 2*block), tally: Tally{Calls: map[string]int{}},
	}
	for i := range l.noise {
		l.noise[i] = byte(1 + l.random.IntN(255))
	}
	for i := range filesInLane {
		f := &file{dir: fmt.Sprint(id, "-", i), limit: 10 * page, flock: i%2 == 1}
		if i%6 == 5 {
			f.limit += block
		}
		l.files = append(l.files, f)
		if err := errors.Join(os.Mkdir(filepath.Join(plan.Server, f.dir), 0o777), l.place(f)); err != nil {
			return nil, err
		}
	}
	return l, nil
}

// place starts a file afresh, on the server.
func (l *lane) place(f *file) error {
	f.name, f.model = l.newName(), model{data: append([]byte(nil), l.bytes(f.limit/2+l.random.IntN(f.limit/2))...)}
	err := os.WriteFile(f.path(l.plan.Server), f.data, 0o666)
	f.named, f.changer, f.changed = change{published: time.Now()}, nil, time.Now()
	return err
}

// newName returns a name that no node has looked up, and so none can have cached as missing.
func (l *lane) newName() string {
	l.names++
	return fmt.Sprint("file", l.names)
}

func (l *lane) bytes(n int) []byte { return l.noise[l.random.IntN(len(l.noise)-n):][:n] }

func (l *lane) oneIn(n int) bool { return l.random.IntN(n) == 0 }

func pick[T comparable](l *lane, choices ...T) T { return choices[l.random.IntN(len(choices))] }

func (l *lane) anyActor() actor {
	return actor{&l.plan.Nodes[l.random.IntN(len(l.plan.Nodes))], pick(l, users...)}
}

// span returns a range that is not empty, below a limit. Most are small, and many begin or end with a page.
func (l *lane) span(limit int) (offset, length int) {
	offset, length = l.random.IntN(limit), 1+l.random.IntN(pick(l, 16, 300, 300, page, page, 3*page))
	if l.oneIn(40) {
		offset, length = l.random.IntN(offset+1), limit
	}
	if l.oneIn(4) {
		offset -= offset % page
	}
	if l.oneIn(4) {
		length += page - 1 - (offset+length-1)%page
	}
	return offset, min(length, limit-offset)
}

// run makes at least so many calls. Its thread changes identity, and so ends with it.
func (l *lane) run(calls int) (err error) {
	runtime.LockOSThread()
	debug.SetPanicOnFault(true)
	for turn := 0; l.calls < calls; turn++ {
		changing := l.files[turn%len(l.files)]
		for end := l.calls + callsInTurn; l.calls < end && l.calls < calls; {
			f := changing
			if l.plan.Mode == Immutable || l.oneIn(2) {
				f = pick(l, l.files...)
			}
			if err := l.attempt(f, func() error { return l.visit(f, f == changing && l.plan.Mode != Immutable) }); err != nil {
				return err
			}
		}
		if err := l.attempt(changing, func() error { return l.endTurn(changing, turn) }); err != nil {
			return err
		}
	}
	for _, f := range l.files {
		if err := l.attempt(f, func() error { return l.closeEach(f, anyHandle) }); err != nil {
			return err
		}
	}
	return nil
}

func anyHandle(*handle) bool { return true }

// attempt does work on a file, and adds the file's trail to any failure.
func (l *lane) attempt(f *file, work func() error) error {
	err := work()
	if errors.Is(err, errInDoubt) {
		l.count(&l.tally.InDoubt)
		if err = l.closeEach(f, anyHandle); err == nil {
			err = l.place(f)
		}
	}
	if err != nil {
		return fmt.Errorf("%w\n%s", err, l.story(f))
	}
	horizon := time.Now().Add(-leaseTerm)
	for _, h := range f.handles {
		if h != nil && h.horizon.Before(horizon) {
			horizon = h.horizon
		}
	}
	f.forget(horizon)
	return nil
}

func (l *lane) story(f *file) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	var text strings.Builder
	fmt.Fprintf(&text, "the last calls in directory %s:", f.dir)
	for _, c := range f.trail {
		fmt.Fprint(&text, "\n\t", c)
	}
	return text.String()
}

func (l *lane) count(counter *int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	*counter++
}

// addTo adds the lane's counts to a tally, and fails if the lane hangs.
func (l *lane) addTo(sum *Tally) error {
	l.mu.Lock()
	for kind, n := range l.tally.Calls {
		sum.Calls[kind] += n
	}
	sum.Exact += l.tally.Exact
	sum.InDoubt += l.tally.InDoubt
	f := l.busy
	hangs := f != nil && time.Since(f.trail[len(f.trail)-1].at) > poll.Patience
	l.mu.Unlock()
	if hangs {
		return fmt.Errorf("a call hangs\n%s", l.story(f))
	}
	return nil
}

// do makes one call on a file, as its actor, and records it.
func (l *lane) do(f *file, c call, syscall func(*call) error) (err error) {
	if c.node != f.changer {
		awaitTickAfter(f.changed)
	}
	if c.uid != l.uid {
		if err := errors.Join(unix.Setfsgid(c.uid), unix.Setfsuid(c.uid)); err != nil {
			return err
		}
		l.uid = c.uid
	}
	l.calls++
	c.at = time.Now()
	l.mu.Lock()
	l.tally.Calls[c.kind]++
	l.busy, f.trail = f, append(f.trail[max(0, len(f.trail)-trailLength):], c)
	l.mu.Unlock()

	// Any call can make a node send what it has kept back.
	mayChange := !c.passive() || f.find(func(h *handle) bool { return h.node == c.node && h.writes() }) != nil
	defer func() {
		if fault := recover(); fault != nil {
			if _, ok := fault.(interface{ Addr() uintptr }); !ok {
				panic(fault)
			}
			err = fmt.Errorf("%w: SIGBUS within the file", ErrBrokenPromise)
		}
		if mayChange {
			f.changer, f.changed = c.node, time.Now()
		}
		c.err = err
		l.mu.Lock()
		defer l.mu.Unlock()
		l.busy, f.trail[len(f.trail)-1] = nil, c
	}()
	return syscall(&c)
}

// awaitTickAfter returns once the server's clock, which moves in steps, has passed
// a time. NFSv3 cannot tell apart two changes within one step. Both labs have one
// clock for all hosts, and the other lanes use the pause.
func awaitTickAfter(t time.Time) {
	for {
		var now unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) // fails only for an unknown clock
		if now.Nano() > t.UnixNano() {
			return
		}
		time.Sleep(time.Millisecond)
	}
}
