// Package meter counts what top and the metrics show: latencies, and the bytes of the busiest files and peers.
package meter

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/shard"
)

// Meter is safe for concurrent use. Its zero value is ready.
type Meter struct {
	// Question is a coordinator's answer; the others are reads from there that succeeded.
	Question, Disk, Peer, Origin Timer
	Files                        Table[pagemesh.File]
	Peers                        Table[pagemesh.NodeName]
}

// Bounds are the upper limits of a histogram's buckets, in seconds.
var Bounds = [...]float64{0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5}

// Latency is a histogram of times.
type Latency struct {
	Count   uint64  `json:"count"`
	Seconds float64 `json:"seconds"`
	// Buckets count the times up to each of Bounds.
	Buckets [len(Bounds)]uint64 `json:"buckets"`
}

// Timer collects a Latency.
type Timer struct {
	total   atomic.Int64
	buckets [len(Bounds) + 1]atomic.Uint64
}

// Since counts the time from start to now.
func (t *Timer) Since(start time.Time) {
	took := time.Since(start)
	i, _ := slices.BinarySearch(Bounds[:], took.Seconds())
	t.buckets[i].Add(1)
	t.total.Add(int64(took))
}

// Read returns the times so far.
func (t *Timer) Read() Latency {
	l := Latency{Seconds: time.Duration(t.total.Load()).Seconds()}
	for i := range t.buckets {
		l.Count += t.buckets[i].Load()
		if i < len(Bounds) {
			l.Buckets[i] = l.Count
		}
	}
	return l
}

// Traffic is the bytes that this node has fetched, and served to peers.
type Traffic struct {
	Fetched uint64 `json:"fetched"`
	Served  uint64 `json:"served"`
}

// generation is about how many other keys may pass before an idle one can be forgotten.
const generation = 512

// Table adds up the traffic of the keys that were active last.
type Table[K comparable] struct {
	parts shard.Table[K, generations[K]]
}

type generations[K comparable] struct{ recent, older map[K]Traffic }

// Add counts traffic.
func (t *Table[K]) Add(key K, more Traffic) {
	part := t.parts.Lock(key)
	defer part.Unlock()
	g := &part.Value
	sum, ok := g.recent[key]
	if !ok {
		sum = g.older[key]
		if g.recent == nil || len(g.recent) == generation/shard.Count {
			g.older, g.recent = g.recent, map[K]Traffic{}
		}
	}
	g.recent[key] = Traffic{sum.Fetched + more.Fetched, sum.Served + more.Served}
}

// Read returns each key's traffic since it entered the table.
func (t *Table[K]) Read() map[K]Traffic {
	all := map[K]Traffic{}
	for g := range t.parts.All() {
		maps.Copy(all, g.older)
		maps.Copy(all, g.recent)
	}
	return all
}
