package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/user"
)

// The workloads at full size. Each node makes as many reads as the file has pages.
const (
	workloadPages      = 25600
	workloadCachePages = 8192
	workloadRate       = 100 * network.Mbit
)

// A workload is a pattern of reads from one shared file, by nodes that can each cache a third of it.
type workload struct {
	name, pattern string
	// pick returns the page of a node's next read.
	pick       func(random *rand.Rand, node, read, pages int) int
	sequential bool
	// shrink divides the file, the cache and the reads, to save time. A --scale of the same number undoes it.
	// Pages are then evicted sooner while discards are no faster, so more forwards are wrong than at full size.
	shrink int
}

var workloads = []workload{
	{name: "sequential", pattern: "in order", sequential: true, shrink: 8,
		pick: func(_ *rand.Rand, _, read, _ int) int { return read }},
	{name: "random", pattern: "uniformly at random", shrink: 16,
		pick: func(random *rand.Rand, _, _, pages int) int { return random.IntN(pages) }},
	{name: "own-hot", pattern: "80% of them in a hot 20% that differs by node", shrink: 16,
		pick: func(random *rand.Rand, node, _, pages int) int { return pickHot(random, node*pages/crowdNodes, pages) }},
	{name: "shared-hot", pattern: "80% of them in a hot 20% that is the same for all", shrink: 16,
		pick: func(random *rand.Rand, _, _, pages int) int { return pickHot(random, 0, pages) }},
}

var workloadRows = func() (rows []row) {
	for _, w := range workloads {
		rows = append(rows, row{name: w.row(), measure: w.measure})
	}
	return rows
}()

func (w workload) row() string { return "workload-" + w.name }

// pickHot sends four reads in five to the fifth of the file that begins at a page.
func pickHot(random *rand.Rand, start, pages int) int {
	hot := pages / 5
	if random.IntN(5) < 4 {
		return (start + random.IntN(hot)) % pages
	}
	return (start + hot + random.IntN(pages-hot)) % pages
}

// The ways in which a workload is run.
const (
	overPlainNFS    = "Plain NFS"
	withDiscards    = "With discards"
	withoutDiscards = "Without discards"
	withIdleServer  = "With an idle server"

	meanReadTime = ": mean read time"
)

// A workloadLab is a workload at one size, in its lab.
type workloadLab struct {
	workload
	*site
	pages, cachePages int
	// window is the read-ahead in pages, alike on both mounts. It is 0 but for the sequential workload.
	window int
}

// A pass is every node making its reads once.
type pass struct {
	usage
	meanRead         time.Duration
	forwards, wrongs int64
	// fullest is the share of its limit that any node's cache reached.
	fullest float64
}

func (w workload) measure(t *trial) (err error) {
	const fewestPages = 200
	l := workloadLab{workload: w, pages: max(fewestPages, t.count(workloadPages/w.shrink))}
	l.cachePages = l.pages * workloadCachePages / workloadPages
	readAhead := "Read-ahead is off (`FADV_RANDOM`) on both mounts"
	if w.sequential {
		// The kernel keeps up to two windows ahead, which must fit in the cache. The cap is the agent's default.
		l.window = min(l.cachePages/4, 2<<20/page)
		readAhead = fmt.Sprintf("Both mounts read %d KiB ahead", l.window*page>>10)
	}
	if !w.sequential {
		readAhead += fmt.Sprintf(". The server's link is the limit of plain NFS, except that the idle server has %v", serverRate(withIdleServer))
	}
	t.describe("%d nodes on %v links, each caching at most %s of a %s file, make %d reads of 4 KiB, %s. That is %.3g of the full size. The second of two passes counts. %s",
		crowdNodes, workloadRate, showBytes(int64(l.cachePages)*page), showBytes(int64(l.pages)*page), l.pages, w.pattern, share(l.pages, workloadPages), readAhead)
	if l.site, err = t.newSite(lab.Options{Nodes: crowdNodes, Rate: workloadRate}); err != nil {
		return err
	}
	files, err := l.put(t.Runs, int64(l.pages)*page)
	if err != nil {
		return err
	}
	ways := []string{withDiscards, withoutDiscards}
	if !w.sequential {
		ways = append(ways, withIdleServer)
	}
	var baselines []pass
	for _, way := range ways {
		if way != withoutDiscards && !t.NoPlain {
			if baselines, err = l.runPlain(way, files); err != nil {
				return fmt.Errorf("%s: %w", overPlainNFS, err)
			}
		}
		if err := l.runMesh(way, files, baselines); err != nil {
			return fmt.Errorf("%s: %w", way, err)
		}
	}
	return nil
}

// serverRate is that of the server's link. At the nodes' rate it is what limits plain NFS; at a hundred times that, it is idle.
func serverRate(way string) network.Rate {
	if way == withIdleServer {
		return 100 * workloadRate
	}
	return workloadRate
}

func (l workloadLab) runPlain(way string, files []file) (passes []pass, err error) {
	name := overPlainNFS
	if way == withIdleServer {
		name += ", with an idle server"
	}
	err = l.t.repeat(func(run int) error {
		p, err := l.twoPasses(files[run], noLayer, serverRate(way))
		if err != nil {
			return err
		}
		passes = append(passes, p)
		l.recordPass(name, p)
		return nil
	})
	return passes, err
}

func (l workloadLab) runMesh(way string, files []file, baselines []pass) error {
	if err := l.startAgents(l.Nodes, fmt.Sprintf("--discards=%t", way != withoutDiscards)); err != nil {
		return err
	}
	return l.t.repeat(func(run int) error {
		p, err := l.twoPasses(files[run], meshLayer, serverRate(way))
		if err != nil {
			return err
		}
		l.t.judge(way+": wrong forwards", percent, 100*share(p.wrongs, p.forwards), l.wrongForwards(way))
		l.t.record(way+": the server sent", copies, share(p.server.Sent, int64(l.pages)*page))
		l.t.recordCPU(way, p.usage)
		if baselines != nil {
			l.t.judge(way+": "+timeRatio, times, p.meanRead.Seconds()/baselines[run].meanRead.Seconds(), l.timeLimit(way))
		}
		l.recordPass(way, p)
		return nil
	})
}

func (l workloadLab) recordPass(name string, p pass) {
	l.t.recordWork(name+meanReadTime, microseconds, float64(p.meanRead)/float64(time.Microsecond), p.usage)
	l.t.judge(name+": the fullest cache, against its limit", percent, 100*p.fullest, atMost(100))
}

func (w workload) wrongForwards(way string) Target {
	switch {
	case way == withoutDiscards:
		return atLeast(5) // or the workload does not test discards
	case way == withIdleServer:
		return Target{}
	case w.sequential:
		return atMost(0.7).main()
	}
	return atMost(0.5)
}

// timeLimit bounds the mean time of a read, against that of plain NFS.
func (w workload) timeLimit(way string) Target {
	switch {
	case way == withoutDiscards:
		return Target{}
	case way == withIdleServer:
		return atMost(1.25).main()
	case w.sequential:
		return atMost(0.2)
	}
	return atMost(1).main()
}

// twoPasses returns the second. The reads depend only on the file and the node, so they are the same by every route.
func (l workloadLab) twoPasses(f file, through layer, serverRate network.Rate) (p pass, err error) {
	if err := l.Server.Shape(serverRate); err != nil {
		return p, err
	}
	readers, sources := make([]*lruReader, len(l.Nodes)), make([]*rand.Rand, len(l.Nodes))
	for i, n := range l.Nodes {
		if l.window > 0 {
			if err := lab.SetReadAhead(through.path(n, ""), int64(l.window)*page); err != nil {
				return p, err
			}
		}
		err = user.Do(func() (err error) {
			readers[i], err = newLRUReader(f, through.path(n, f.name), l.cachePages, 2*l.window)
			return err
		})
		if err != nil {
			return p, err
		}
		defer func() { err = errors.Join(err, readers[i].close()) }()
		sources[i] = rand.New(rand.NewPCG(f.Seed, uint64(i)))
	}
	spent := make([]time.Duration, len(l.Nodes))
	readAll := func() error {
		clear(spent)
		return eachAsUser(l.Nodes, func(i int, _ *lab.Node) error {
			for read := range l.pages {
				took, err := readers[i].read(l.pick(sources[i], i, read, l.pages))
				if err != nil {
					return err
				}
				spent[i] += took
			}
			return nil
		})
	}
	if through == noLayer {
		// What plain NFS has cached after a pass does not depend on how long that took.
		err = unshaped(serverRate, []*network.Host{l.Server.Host}, func() error { return unshaped(workloadRate, lab.Hosts(l.Nodes...), readAll) })
	} else {
		err = readAll()
	}
	if err != nil {
		return p, err
	}
	forwards, wrongs, err := l.forwards()
	if err != nil {
		return p, err
	}
	if p.usage, err = l.watch(readAll); err != nil {
		return p, err
	}
	for i, r := range readers {
		p.meanRead += spent[i] / time.Duration(l.pages*len(readers))
		p.fullest = max(p.fullest, share(r.peak, l.cachePages))
	}
	p.forwards, p.wrongs, err = l.forwards()
	p.forwards, p.wrongs = p.forwards-forwards, p.wrongs-wrongs
	return p, err
}

// forwards adds up the counters of the agents that run.
func (s *site) forwards() (total, wrong int64, err error) {
	for _, n := range s.Nodes {
		if n.Agent.Supervisor == nil {
			continue
		}
		status, err := n.Agent.Status()
		if err != nil {
			return 0, 0, err
		}
		total, wrong = total+status.Forwards.Total, wrong+status.Forwards.Wrong
	}
	return total, wrong, nil
}
