package coordinator

import (
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/pagemesh/pagemesh"
)

// A node in a zone asks the zone's coordinator first, and the cluster's only for
// what the zone lacks. The zone's lists the asker at once, so only the first
// asker goes outside, and the cluster's directory lists one node for a zone.

// zoneTickets is set in the tickets of a zone's directory, which puts them above
// all of the cluster's, whatever the clocks say. So a zone may wait for its
// first asker, while that one waits for another zone's.
const zoneTickets Ticket = 1 << 63

// LargestCrowd is how many nodes can start to ask one coordinator together: a
// slow core makes about 500 handshakes before the askers take it for silent.
const LargestCrowd = 256

// groups is the square root of the largest cluster that is planned for.
const groups = 100

// Group returns the zone of a node that was given none, once there are more than
// LargestCrowd such nodes. It is part of the protocol, and no --zone can be the same.
func Group(name pagemesh.NodeName) pagemesh.Zone {
	return pagemesh.Zone("group/" + strconv.FormatUint(xxhash.Sum64String(string(name))%groups, 10))
}

// Rest returns the question for the cluster's coordinator: the pages for which
// the zone's answer has no turn. It reports whether there are any.
func (q Question) Rest(zone Answer) (Question, bool) {
	rest := q
	// A hint from outside would let this node fetch there what its zone has come to hold.
	rest.Wanted, rest.InZone, rest.WantHints = nil, false, false
	for _, want := range q.Wanted {
		for _, t := range zone.Turns {
			if t.Extent.Block == want.Block {
				want.Pages &^= t.Extent.Pages
			}
		}
		if want.Pages != 0 {
			rest.Wanted = append(rest.Wanted, want)
		}
	}
	return rest, len(rest.Wanted) > 0
}

// Combine makes one answer of the zone's, and the cluster's to the rest. Either
// may be the zero Answer, if its coordinator could not be reached.
func Combine(zone Answer, rest Question, cluster Answer) Answer {
	a := Answer{
		Version: rest.Version, Ticket: cluster.Ticket, Turns: slices.Concat(zone.Turns, cluster.Turns),
		fromZone: ^blockSet(0), zoneTicket: zone.Ticket,
	}
	for _, e := range rest.Wanted {
		a.fromZone &^= only(e.Block)
	}
	return a
}

// Outside remembers the blocks for which a node in a zone is listed in the
// cluster's directory. It reports only those there: if every node reported all,
// each coordinator would hear from the whole cluster. It is not safe for concurrent use.
type Outside struct {
	limit int
	// stripes has the hash of file and stripe for a key. A collision costs a report.
	stripes map[uint64]listed
}

type listed struct {
	ctime  int64 // stands for the version
	blocks blockSet
}

// NewOutside returns a record of at most limit stripes. One that does not fit
// displaces another, which may then cost a wrong forward.
func NewOutside(limit int) *Outside { return &Outside{limit: limit, stripes: map[uint64]listed{}} }

// Add takes note of extents of one stripe that the cluster's coordinator is asked for, or told of.
func (o *Outside) Add(file pagemesh.File, v pagemesh.Version, extents []pagemesh.Extent) {
	for _, e := range extents {
		if e.Pages == 0 {
			continue
		}
		key := hashStripe(file, e.Block.Stripe())
		l, known := o.stripes[key]
		if !known && len(o.stripes) >= o.limit {
			for other := range o.stripes {
				delete(o.stripes, other)
				break
			}
		}
		if l.ctime != v.Ctime {
			l = listed{ctime: v.Ctime}
		}
		l.blocks |= only(e.Block)
		o.stripes[key] = l
	}
}

// Has reports whether the node is listed for any block of a stripe.
func (o *Outside) Has(file pagemesh.File, s pagemesh.Stripe) bool {
	_, known := o.stripes[hashStripe(file, s)]
	return known
}

// Part returns what the cluster's coordinator must hear of a holding, if
// anything. It forgets the blocks that the holding withdraws.
func (o *Outside) Part(h Holding) (Holding, bool) {
	if len(h.Extents) == 0 {
		return Holding{}, false
	}
	key := hashStripe(h.File, h.Extents[0].Block.Stripe())
	l, known := o.stripes[key]
	if !known || l.ctime != h.Version.Ctime {
		return Holding{}, false
	}
	part := h
	part.Extents, part.InZone = nil, false
	for _, e := range h.Extents {
		if !l.blocks.has(e.Block) {
			continue
		}
		part.Extents = append(part.Extents, e)
		if e.Pages == 0 {
			l.blocks &^= only(e.Block)
		}
	}
	o.stripes[key] = l
	if l.blocks == 0 {
		delete(o.stripes, key)
	}
	return part, len(part.Extents) > 0
}
