// Package simulation has a crowd of nodes read one file, in simulated time.
//
// The miss path, the cache's flights, the routing of questions and the directories are the agent's
// own code. The kernel, the holder's copying, the transport and the network are models.
// docs/scale.md lists what they include and what they leave out.
// One scenario always gives the same result.
package simulation

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/pages"
	"github.com/pagemesh/pagemesh/coordinator"
)

// Costs are for both ends together. Each end is charged half.
type Costs struct {
	// Handshake, Call and Block are processor time: for a connection, a question or report, and a forward.
	Handshake, Call, Block time.Duration
	// Connection and Listing are bytes of memory.
	Connection, Listing int64
}

// Measured are the results of the benchmarks CostOf* in transport, and
// ListingMemory in coordinator, on the machine that docs/scale.md names.
var Measured = Costs{
	Handshake: 2700 * time.Microsecond, Call: 260 * time.Microsecond, Block: 1900 * time.Microsecond,
	Connection: 77_000, Listing: 121,
}

// Scenario describes a cluster, and the file that all its nodes start to read together.
type Scenario struct {
	Nodes int
	// ZoneSize is the nodes that share each --zone. With 0, a large cluster groups itself, unless Flat is set.
	ZoneSize int
	Flat     bool
	Size     int64
	// Mbit is the rate of every link in each direction, the server's included.
	Mbit  int64
	Costs Costs
	// Coarse moves each READ in one piece, to where the directory sends its first
	// block. That takes a third of the work, and makes every hop four times as slow.
	Coarse bool
	// Scattered, unless it is 0, has all read that many single pages in one random order, which is the worst case for
	// hints. Copies are then of those pages. NoHints has each miss ask.
	Scattered int
	NoHints   bool
	// Holders are the nodes that have the whole file already, and do not read.
	Holders int
	// Patience ends a run that takes longer.
	Patience time.Duration
	// Seed picks the small delays of the readers.
	Seed uint64
}

// Result is what a run took. The figures for one node are those of the highest.
type Result struct {
	Zones int
	// Time is when the last node had the file, or the patience ended.
	Time time.Duration
	// Read is the share of all bytes that had been read by then.
	Read float64
	// The copies of the file that the server sent, that one holder sent, and that entered one zone.
	ServerCopies, HolderCopies, ZoneCopies float64
	// Questions are those that one coordinator took.
	Questions int64
	// Control is one node's processor time for handshakes, questions and reports.
	Control time.Duration
	// Incoming and Outgoing are one node's connections at one time.
	Incoming, Outgoing int
	// The peaks of one node's memory.
	DirectoryBytes, ConnectionBytes int64
	// Failures counts the calls of all nodes that were refused or timed out.
	Failures int64
}

const (
	latency = 50 // one way
	// A reader starts within startSpread of the others, and takes up to readerDelay to reach its next window.
	startSpread, readerDelay = 1000, 500
	// framing is the bytes on the wire for each byte of data, with packets of 1,500 bytes.
	framing = 1.05
	// maxListings is the bound of a node with 64 GiB of memory.
	maxListings = 1 << 20
	// hintedStripes is less than the agent's, to spare memory.
	hintedStripes = 64
)

type simulation struct {
	Scenario
	scheduler
	random *rand.Rand

	file    pagemesh.File
	version pagemesh.Version
	// grain is the blocks that one extent stands for.
	grain int64
	// stripes has the extents of each stripe.
	stripes [][]pagemesh.Extent
	// room has the length of a READ. All share it, since no bytes are moved.
	room *buffer.Buffer

	nodes  []node
	ring   coordinator.Ring
	server port
	// reading counts the nodes that have not finished.
	reading int
	result  Result
}

type zone struct {
	ring    coordinator.Ring
	members []pagemesh.Node
	names   map[pagemesh.NodeName]bool
	entered int64 // bytes
}

// Run simulates a scenario.
func Run(scenario Scenario) Result {
	s := &simulation{
		Scenario: scenario, random: rand.New(rand.NewPCG(scenario.Seed, 0)),
		file: pagemesh.File{Inode: scenario.Seed}, version: pagemesh.Version{Size: scenario.Size}, grain: 1,
	}
	s.later = map[micros][]event{}
	switch {
	case s.Scattered > 0:
		s.room = buffer.Get(pagemesh.PageSize)
	case s.Coarse:
		s.room, s.grain = buffer.Get(pagemesh.BlockSize), readSize/pagemesh.BlockSize
	default:
		s.room = buffer.Get(readSize)
	}
	for stripe := range slices.Chunk(pagemesh.Extents(0, s.Size), pagemesh.StripeBlocks) {
		s.stripes = append(s.stripes, slices.DeleteFunc(stripe, func(e pagemesh.Extent) bool { return int64(e.Block)%s.grain != 0 }))
	}
	s.populate()
	s.startReaders()
	s.at(watchTick, s.watch)
	for s.reading > 0 && s.now < inMicros(s.Patience) {
		s.tick()
	}
	for _, t := range s.tasks {
		t.stop()
	}
	return s.summary()
}

func (s *simulation) populate() {
	all, zones := make([]pagemesh.Node, s.Nodes), map[pagemesh.Zone]*zone{}
	s.nodes = make([]node, s.Nodes)
	for i := range s.nodes {
		// The life is the node's place, which spares a search by name. Nothing is sent to the address.
		all[i] = pagemesh.Node{Name: pagemesh.NodeName(fmt.Sprint("n", i)), Addr: netip.AddrPortFrom(netip.IPv6Loopback(), 0), Life: uint64(i)}
		n := &s.nodes[i]
		n.simulation, n.Node, n.links = s, all[i], map[*node]*link{}
		if name := s.zoneOf(n); name != "" {
			n.zone = cmp.Or(zones[name], &zone{names: map[pagemesh.NodeName]bool{}})
			zones[name], n.zone.members, n.zone.names[n.Name] = n.zone, append(n.zone.members, n.Node), true
		}
		config := pages.Config{Mesh: n, Scheduler: n, HintedStripes: hintedStripes}
		if s.NoHints {
			config.HintedStripes = 0
		}
		n.fetcher, n.directory, n.outside = pages.NewFetcher(config), coordinator.NewDirectory(maxListings), coordinator.NewOutside(maxListings)
		n.cached = cache.NewStore(0, maxListings, n).Add(pagemesh.Identity{File: s.file}, inode{})
		n.view = n.cached.Open(s.version, cache.Now(), false)
	}
	for _, z := range zones {
		z.ring = coordinator.NewRing(z.members)
	}
	s.ring, s.result.Zones = coordinator.NewRing(all), len(zones)
}

func (s *simulation) startReaders() {
	var (
		start micros
		order []int
	)
	if s.Scattered > 0 {
		order = s.random.Perm(int(s.Size / pagemesh.PageSize))[:s.Scattered]
	}
	s.reading = s.Nodes - s.Holders
	for i := range s.nodes {
		switch n := &s.nodes[i]; {
		case i < s.Holders:
			n.passed, start = s.Size, inMicros(time.Second) // by then the directory knows
			n.rest()
		case order != nil:
			n.start(start+micros(s.random.IntN(startSpread)), func() { n.scatter(order) })
		default:
			n.start(start+micros(s.random.IntN(startSpread)), n.stream)
		}
	}
}

func (s *simulation) zoneOf(n *node) pagemesh.Zone {
	switch {
	case s.ZoneSize > 0:
		return pagemesh.Zone(fmt.Sprint(int(n.Life) / s.ZoneSize))
	case s.Flat || s.Nodes <= coordinator.LargestCrowd:
		return ""
	}
	return coordinator.Group(n.Name)
}

func (s *simulation) summary() Result {
	r, size := s.result, float64(cmp.Or(int64(s.Scattered)*pagemesh.PageSize, s.Size))
	r.Time, r.ServerCopies = s.now.duration(), float64(s.server.sent)/size
	var received int64
	for i := range s.nodes {
		n := &s.nodes[i]
		received += n.received
		r.HolderCopies = max(r.HolderCopies, float64(n.sent)/size)
		r.ZoneCopies = max(r.ZoneCopies, float64(cmp.Or(n.zone, &zone{}).entered)/size)
		r.Questions, r.Control = max(r.Questions, n.questions), max(r.Control, n.worked.duration())
	}
	r.Read = float64(received) / size / float64(s.Nodes-s.Holders)
	return r
}
