package bench

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var webRows = []row{{name: "web", measure: measureWeb}}

const (
	webNodes     = 4
	webMeanSize  = 100_000
	webLogEvery  = 10
	webLogRecord = 16_000
)

func measureWeb(t *trial) error {
	count, each := t.count(5000), t.count(2000)
	t.describe("%d nodes on %v links each serve %d requests for %d cold files of %s on average, with Zipf popularity, and append %s to a log of their own after every %d",
		webNodes, network.Gbit, each, count, showBytes(webMeanSize), showBytes(webLogRecord), webLogEvery)
	s, err := t.newCluster(lab.Options{Nodes: webNodes, Rate: network.Gbit})
	if err != nil {
		return err
	}
	return t.repeat(func(run int) error {
		random, dir := rand.New(rand.NewPCG(uint64(run), 0)), fmt.Sprintf("site-%d", run)
		// Sizes are log-normal. With a sigma of 1, their mean is e^0.5 times their median.
		files := t.newFiles(dir, count, func() int64 { return 1 + int64(webMeanSize*math.Exp(random.NormFloat64()-0.5)) })
		if err := s.putFiles(files); err != nil {
			return err
		}
		requests, touched := drawRequests(random, files, each)
		u, err := s.serveWeb(requests, mesh)
		if err != nil {
			return err
		}
		t.judge("The server sent, of the bytes touched", copies, share(u.server.Sent, touched), atMost(1.1))
		t.recordTime("Time", u)
		t.recordCPU("serve", u)
		if !t.NoPlain {
			baseline, err := s.serveWeb(requests, plain)
			if err != nil {
				return err
			}
			t.record("Plain NFS: the server sent", copies, share(baseline.server.Sent, touched))
			t.recordTime("Plain NFS: time", baseline)
			t.judge("Rate against plain NFS", times, u.speedup(baseline), atLeast(1).main())
		}
		return os.RemoveAll(s.Path(dir))
	})
}

// drawRequests gives each node its requests, and adds up the sizes of the files that anyone asks for.
func drawRequests(random *rand.Rand, files []file, each int) (requests [webNodes][]file, touched int64) {
	popular, seen := newZipf(len(files)), make([]bool, len(files))
	for node := range requests {
		for range each {
			i := popular.draw(random)
			if !seen[i] {
				seen[i], touched = true, touched+files[i].Size
			}
			requests[node] = append(requests[node], files[i])
		}
	}
	return requests, touched
}

// A zipf holds the running sums of 1/rank. The standard library's cannot have an exponent of 1.
type zipf []float64

func newZipf(n int) (z zipf) {
	sum := 0.0
	for rank := 1; rank <= n; rank++ {
		sum += 1 / float64(rank)
		z = append(z, sum)
	}
	return z
}

func (z zipf) draw(random *rand.Rand) int {
	i, _ := slices.BinarySearch(z, random.Float64()*z[len(z)-1])
	return i
}

func (s *site) serveWeb(requests [webNodes][]file, by route) (usage, error) {
	var logs [webNodes]file
	for i := range logs {
		logs[i] = s.t.newFile(int64(len(requests[i])/webLogEvery) * webLogRecord)
	}
	u, err := s.watch(func() error {
		return eachAsUser(s.Nodes, func(i int, n *lab.Node) error { return serveRequests(requests[i], logs[i], by, n) })
	})
	if err != nil {
		return u, err
	}
	for _, log := range logs {
		err = errors.Join(err, log.Verify(s.Path(log.name)))
	}
	return u, err
}

func serveRequests(requests []file, log file, by route, n *lab.Node) (err error) {
	opened, err := content.Open(by(n, log.name), os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, opened.Close()) }()
	for i, f := range requests {
		if err := f.Verify(by(n, f.name)); err != nil {
			return err
		}
		if (i+1)%webLogEvery == 0 {
			if _, err := opened.Write(log.At(int64(i/webLogEvery)*webLogRecord, webLogRecord)); err != nil {
				return err
			}
		}
	}
	return nil
}
