// Package coordinator keeps a part of the directory, and deals out the turns.
//
// The directory maps blocks to their holders. All of it is a hint: a wrong
// entry costs a refused forward, never a wrong byte. The package has no
// sockets and no clock, so that a simulation can drive it.
package coordinator

import "github.com/pagemesh/pagemesh"

// Question asks where to read some pages of one stripe.
type Question struct {
	File    pagemesh.File     `cbor:"1,keyasint"`
	Version pagemesh.Version  `cbor:"2,keyasint"`
	Wanted  []pagemesh.Extent `cbor:"3,keyasint"`
	// Avoid lists holders that the asker will not use.
	Avoid []pagemesh.NodeName `cbor:"4,keyasint,omitempty"`
	// Failed names a holder that turned out not to have the wanted pages.
	Failed pagemesh.NodeName `cbor:"5,keyasint,omitempty"`
	// InZone says that the question is for the directory of the asker's zone.
	InZone bool `cbor:"6,keyasint,omitempty"`
	// WantHints asks for holders of the stripe's other blocks too. A coordinator of an earlier release ignores it.
	WantHints bool `cbor:"7,keyasint,omitempty"`
}

// Answer says where to read. Pages that have no Turn come from the origin.
type Answer struct {
	// Version is the one that the holders were listed with.
	Version pagemesh.Version `cbor:"1,keyasint"`
	Ticket  Ticket           `cbor:"2,keyasint"`
	Turns   []Turn           `cbor:"3,keyasint,omitempty"`
	// Hints are at most MaxHints, and no two have a block in common.
	Hints []Hint `cbor:"4,keyasint,omitempty"`

	// In an answer that Combine made, the blocks that the zone supplies keep its ticket.
	fromZone   blockSet
	zoneTicket Ticket
}

// TicketFor returns the ticket for the fetch of one block, and for its forwards.
func (a Answer) TicketFor(b pagemesh.Block) Ticket {
	if a.fromZone.has(b) {
		return a.zoneTicket
	}
	return a.Ticket
}

// Ticket orders answers. A holder lets an asker wait for a fetch only if that
// fetch has a lower ticket, so waits form no cycle.
type Ticket uint64

// Turn sends the asker to one holder for a gapless extent.
type Turn struct {
	Extent pagemesh.Extent `cbor:"1,keyasint"`
	Holder pagemesh.Node   `cbor:"2,keyasint"`
}

// MaxHints is the most hints in one answer.
const MaxHints = 8

// Hint names a holder that has some blocks of the question's stripe whole, so that the asker need not ask for them.
type Hint struct {
	Holder pagemesh.Node `cbor:"1,keyasint"`
	// Blocks has a bit for each block of the stripe. Bit 0 is its first.
	Blocks uint64 `cbor:"2,keyasint"`
}

// Holding states which pages of some blocks of one stripe a node has now. It
// serves as a discard and as an announcement; an extent without pages
// withdraws the node from that block.
type Holding struct {
	File    pagemesh.File     `cbor:"1,keyasint"`
	Version pagemesh.Version  `cbor:"2,keyasint"`
	Extents []pagemesh.Extent `cbor:"3,keyasint"`
	// Resting says that the node has stopped reading the file.
	Resting bool `cbor:"4,keyasint,omitempty"`
	// InZone says that the holding is for the directory of the node's zone.
	InZone bool `cbor:"5,keyasint,omitempty"`
}
