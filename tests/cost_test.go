package tests

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/cost"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/user"
)

// An operation is one kind of call through the agents. It is measured in batches, because reading the workers' counts takes milliseconds.
type operation struct {
	batch int
	// prepare makes ready for a batch, and returns the function that makes its calls. That runs as an ordinary user.
	prepare func() (call func(i int) error)
	// check fails unless the batch was served in the way that is to be measured. It may be nil.
	check func()
}

func BenchmarkWarmOpen(b *testing.B) {
	const size = 8000
	c := newCluster(b, 1)
	n, files := c.Nodes[0], c.putMany(100, size)
	var paths []string
	for _, f := range files {
		c.pin(f, n)
		paths = append(paths, n.Mesh(f.name))
	}
	buf := make([]byte, 2*size)
	openReadClose := func(i int) error {
		fd, err := unix.Open(paths[i%len(files)], unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		length, err := unix.Read(fd, buf)
		return errors.Join(err, unix.Close(fd), is("bytes read", length, size), files[i%len(files)].Check(0, buf[:size]))
	}
	c.benchmark(b, operation{batch: 2000, prepare: func() func(int) error { return openReadClose }})
}

// Each call is the node's first stat of a name, so the kernel has to ask the agent.
func BenchmarkLookup(b *testing.B) {
	const names = 2000
	c := newCluster(b, 1)
	c.benchmark(b, operation{batch: names, prepare: func() func(int) error {
		tree := newFile(0).name
		makeTree(b, c.Path(tree), 1, names)
		dir := c.Nodes[0].Mesh(tree + "/dir-0")
		return func(i int) error { return unix.Lstat(fmt.Sprintf("%s/file-%d", dir, i), new(unix.Stat_t)) }
	}})
}

func BenchmarkMiss(b *testing.B) {
	for _, miss := range []struct {
		name          string
		length, batch int
	}{{"4KiB", page, 2000}, {"1MiB", 1 << 20, 64}} {
		for _, lane := range []string{"tcp", "tls", "quic"} {
			b.Run(miss.name+"/"+lane, func(b *testing.B) {
				c, op := newMisses(b, lane, miss.length, miss.batch)
				c.benchmark(b, op)
				for i, receivers := range c.handOffs(op) {
					b.ReportMetric(receivers.total(), missRoles[i]+"-handoffs/op")
					b.Logf("hand-offs on the %s: %v", missRoles[i], receivers)
				}
			})
		}
	}
}

// A busy machine only adds to these counts, as timers fire that an idle one would have stopped. So one batch within the limits is enough.
func TestSmallMissIsCheap(t *testing.T) {
	const maxAllocations, maxHandOffs = 30, 4
	for _, lane := range []string{"tcp", "tls"} {
		t.Run(lane, func(t *testing.T) {
			c, op := newMisses(t, lane, page, 1000)
			eventually(t, func() error {
				_, allocations := c.count(op, c.allocations)
				t.Logf("%.1f allocations on all nodes", allocations)
				if allocations > maxAllocations {
					return fmt.Errorf("a miss takes %.1f allocations, more than %d", allocations, maxAllocations)
				}
				return nil
			})
			eventually(t, func() (err error) {
				for i, receivers := range c.handOffs(op) {
					t.Logf("%.2f hand-offs on the %s", receivers.total(), missRoles[i])
					if receivers.total() > maxHandOffs {
						err = errors.Join(err, fmt.Errorf("a miss takes more than %d hand-offs on the %s: %v", maxHandOffs, missRoles[i], receivers))
					}
				}
				return err
			})
		})
	}
}

// missRoles names the nodes of newMisses. Each has one job, so that its counts can be told apart.
var missRoles = []string{"coordinator", "holder", "reader"}

// newMisses returns a cluster in which each call is a read at a random place of a 64 MiB file, and is served by a peer.
func newMisses(t testing.TB, lane string, length, batch int) (cluster, operation) {
	c := newLab(t, lab.Options{Nodes: len(missRoles)}, "--bulk", lane)
	c.startWithCoordinators(1)
	holder, reader := c.Nodes[1], c.Nodes[2]
	f := c.put(64 << 20)
	c.pin(f, holder)
	must(t, is("the lane", c.laneOf(reader, holder), lane))

	var opened *os.File
	must(t, user.Do(func() (err error) {
		opened, err = content.Open(reader.Mesh(f.name), os.O_RDONLY)
		return err
	}))
	t.Cleanup(func() { opened.Close() })
	fd, buf := int(opened.Fd()), make([]byte, length)
	must(t, unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)) // nothing is read ahead
	places := rand.New(rand.NewPCG(1, 1)).Perm(int(f.Size) / length)
	read := func(i int) error {
		offset := int64(places[i] * length)
		if _, err := opened.ReadAt(buf, offset); err != nil {
			return err
		}
		return f.Check(offset, buf)
	}
	must(t, user.Do(func() error { return read(0) })) // this makes the connections

	var before lab.Status
	return c, operation{
		batch: batch,
		prepare: func() func(int) error {
			must(t, unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED))
			before = c.await(reader, func(s lab.Status) error {
				if s.Probes != "attached" { // it will never hear of the eviction
					return nil
				}
				return is("resident bytes", s.ResidentBytes, 0)
			})
			return read
		},
		check: func() {
			must(t, atLeast("bytes from the peer", c.status(reader).Bytes.Peer-before.Bytes.Peer, int64(batch*length)*95/100))
		},
	}
}

// runBatch makes the calls of one batch as an ordinary user, and returns when it began and when each ended.
func (c cluster) runBatch(count int, call func(int) error) (start time.Time, ends []time.Time) {
	ends = make([]time.Time, count)
	finish(c.t, func() error {
		return user.Do(func() error {
			start = time.Now()
			for i := range ends {
				if err := call(i); err != nil {
					return err
				}
				ends[i] = time.Now()
			}
			return nil
		})
	})
	return start, ends
}

// A tally reads a count of all workers together.
type tally func() (int64, error)

func (c cluster) allocations() (total int64, err error) {
	for _, n := range c.Nodes {
		count, err := n.Agent.Mallocs()
		if err != nil {
			return 0, err
		}
		total += count
	}
	return total, nil
}

// count runs one batch, and returns the time of a call and what it adds to the tally.
// It subtracts what the idle workers add in as much time, which includes the cost of reading the tally.
func (c cluster) count(op operation, read tally) (took time.Duration, added float64) {
	during := func(work func()) int64 {
		before, err := read()
		must(c.t, err)
		work()
		after, err := read()
		must(c.t, err)
		return after - before
	}
	call := op.prepare()
	busy := during(func() {
		start, ends := c.runBatch(op.batch, call)
		took = ends[op.batch-1].Sub(start)
	})
	idle := during(func() { time.Sleep(took) })
	if op.check != nil {
		op.check()
	}
	return took / time.Duration(op.batch), float64(busy-idle) / float64(op.batch)
}

// benchmark reports the figures of one call, although b.N counts batches. The kernel's
// counts have batches of their own, because counting slows every system call.
func (c cluster) benchmark(b *testing.B, op operation) {
	var nanoseconds, allocations float64
	for b.Loop() {
		took, added := c.count(op, c.allocations)
		nanoseconds += float64(took)
		allocations += added
	}
	b.ReportMetric(nanoseconds/float64(b.N), "ns/op")
	b.ReportMetric(allocations/float64(b.N), "worker-allocs/op")

	var workers []int
	for _, n := range c.Nodes {
		workers = append(workers, c.status(n).PID)
	}
	for unit, start := range map[string]func(...int) (*cost.Counter, error){"syscalls/op": cost.SystemCalls, "thread-switches/op": cost.ThreadSwitches} {
		counter, err := start(workers...)
		if err != nil {
			b.Logf("no %s: %v", unit, err)
			continue
		}
		_, added := c.count(op, counter.Count)
		counter.Close()
		b.ReportMetric(added, unit)
	}
}

// receivers are one node's hand-offs for each call, by the goroutine that they go to.
type receivers map[string]float64

func (r receivers) total() (total float64) {
	for _, count := range r {
		total += count
	}
	return total
}

// String lists those that matter, the largest first.
func (r receivers) String() string {
	var parts []string
	for _, name := range slices.SortedFunc(maps.Keys(r), func(a, b string) int { return cmp.Compare(r[b], r[a]) }) {
		if r[name] >= 0.05 {
			parts = append(parts, fmt.Sprintf("%.2f %s", r[name], path.Base(name)))
		}
	}
	return strings.Join(parts, ", ")
}

// handOffs traces all workers through one batch. A trace lasts for a set time, so only the calls that ended within it count.
func (c cluster) handOffs(op operation) []receivers {
	for length := time.Second; length < time.Minute; length *= 2 {
		call := op.prepare()
		waits := make([]func() ([]byte, error), len(c.Nodes))
		must(c.t, lab.Each(c.Nodes, func(n *lab.Node) (err error) {
			waits[slices.Index(c.Nodes, n)], err = n.Agent.Trace(length)
			return err
		}))
		start, ends := c.runBatch(op.batch, call)
		var nodes []receivers
		for _, wait := range waits {
			recording, err := wait()
			must(c.t, err)
			handOffs, end, err := cost.HandOffs(recording)
			must(c.t, err)
			if calls, _ := slices.BinarySearchFunc(ends, end, time.Time.Compare); calls >= op.batch/4 {
				nodes = append(nodes, shareOut(handOffs, start, ends[:calls]))
			}
		}
		op.check()
		if len(nodes) == len(c.Nodes) {
			return nodes
		}
	}
	c.t.Fatal("no trace covers a quarter of the calls")
	return nil
}

// shareOut divides the hand-offs during some calls by the number of those calls.
func shareOut(handOffs []cost.HandOff, start time.Time, ends []time.Time) receivers {
	r := receivers{}
	for _, h := range handOffs {
		if h.At.After(start) && h.At.Before(ends[len(ends)-1]) {
			r[h.To] += 1 / float64(len(ends))
		}
	}
	return r
}
