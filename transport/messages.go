// Package transport carries the messages between nodes, to and from holders of a cluster key alone.
//
// An asker has two sessions with each node that it calls: one for small messages and one for bulk.
// A session is a QUIC stream or, where both nodes choose a TCP lane and it is open, a TCP connection.
// It carries many calls at once: see wire.go for its messages, session.go for the asker's end and
// responder.go for the other. With a node of an earlier release, each call over QUIC has a stream of its own.
//
// A frame is a 32-bit big-endian length and that many bytes. The messages of a miss are binary
// (codec.go), and the others CBOR. In both, unknown fields are ignored, so a cluster can upgrade node by node.
package transport

import (
	"errors"
	"fmt"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

// protocol is the version in every request. It changes only if older nodes
// would misread a message.
const protocol = 1

const (
	// MaxFrame is the size limit of every message, checked before memory is
	// allocated for it. A forward's data follows its frame, and is at most a block.
	MaxFrame = 256 << 10
	// MaxHoldings is the most holdings in one report. That many fit a frame
	// whatever they hold.
	MaxHoldings = 128
	// MaxAvoided is the most holders that a question may ask to avoid.
	MaxAvoided = 32
	// MaxName is the most bytes in a node's name. With it, every answer fits a frame.
	MaxName = 255
	// maxZone is the most bytes in the name of an interface.
	maxZone = 15
)

// Forward asks a holder for a gapless extent.
type Forward struct {
	File    pagemesh.File    `cbor:"1,keyasint"`
	Version pagemesh.Version `cbor:"2,keyasint"`
	Extent  pagemesh.Extent  `cbor:"3,keyasint"`
	// Ticket lets the asker wait for the holder's fetches with a lower one. With 0 it waits for none.
	Ticket coordinator.Ticket `cbor:"4,keyasint,omitempty"`
	// Handle tells the file from others with its inode number. A holder of an earlier release ignores it.
	Handle pagemesh.Handle `cbor:"5,keyasint,omitempty"`
	// Exact says that the asker knows of such another file, so only a holder that has the same Handle will do.
	Exact bool `cbor:"6,keyasint,omitempty"`
}

// header returns that of the reply.
func (f Forward) header(sums []pagemesh.Sum) dataHeader {
	return dataHeader{File: f.File, Version: f.Version, Extent: f.Extent, Sums: sums, Handle: f.Handle}
}

// Refusal is the reason why a node did not do what it was asked. It is an error.
type Refusal uint8

// The refusals. A node may send others, which count as Busy.
const (
	// Missing says that the holder no longer has the pages.
	Missing Refusal = iota + 1
	// Stale says that the holder has another version.
	Stale
	// Busy says that the node cannot serve now. The directory is not at fault.
	Busy
	// Unsupported says that the node does not know the protocol version or the request.
	Unsupported
)

func (r Refusal) Error() string {
	switch r {
	case Missing:
		return "the holder no longer has the pages"
	case Stale:
		return "the holder has another version"
	case Unsupported:
		return "the node does not support the request"
	default:
		return "the node is busy"
	}
}

// Wrong reports whether the refusal shows the directory to be wrong.
func (r Refusal) Wrong() bool { return r == Missing || r == Stale }

var (
	// ErrSilent is the error of a call to a node that gave no sign of life in time.
	ErrSilent = errors.New("the node is silent")
	// ErrStalled is the error of a call to a live node that did not finish in time.
	ErrStalled = errors.New("the node is alive, but did not deliver")
	// ErrCorrupt is the error of a forward whose reply fails its checks.
	ErrCorrupt = errors.New("the node sent corrupt data")
)

// request has one of the fields that follow From.
type request struct {
	Protocol uint                  `cbor:"1,keyasint"`
	From     pagemesh.Node         `cbor:"2,keyasint"`
	Ping     bool                  `cbor:"3,keyasint,omitempty"`
	Question *coordinator.Question `cbor:"4,keyasint,omitempty"`
	Forward  *Forward              `cbor:"5,keyasint,omitempty"`
	Report   []coordinator.Holding `cbor:"6,keyasint,omitempty"`
	Command  []byte                `cbor:"7,keyasint,omitempty"`
	Ballast  bool                  `cbor:"8,keyasint,omitempty"`
	Call     *serviceCall          `cbor:"9,keyasint,omitempty"`
	Hello    *hello                `cbor:"10,keyasint,omitempty"`
}

// bulk returns the bytes of pages or ballast that a request asks for.
func (r *request) bulk() int {
	switch {
	case r.Forward != nil:
		return r.Forward.Extent.Length(r.Forward.Version.Size)
	case r.Ballast:
		return pagemesh.BlockSize
	}
	return 0
}

// class returns that of the session which carries the request.
func (r *request) class() class {
	if r.bulk() > maxSmall {
		return bulk
	}
	return small
}

type reply struct {
	Refusal Refusal             `cbor:"1,keyasint,omitempty"`
	Answer  *coordinator.Answer `cbor:"2,keyasint,omitempty"`
	Data    *dataHeader         `cbor:"3,keyasint,omitempty"`
	Result  []byte              `cbor:"4,keyasint,omitempty"`
	// Length is that of a service's reply, which follows the frame. On a session it comes in pieces, each after such a frame.
	Length uint32 `cbor:"5,keyasint,omitempty"`
	// Lane answers a ping with the node's choice, and a hello with the connection's.
	Lane Bulk `cbor:"6,keyasint,omitempty"`
}

// dataHeader names the data that follows it, so that the asker need take nothing on trust.
type dataHeader struct {
	File    pagemesh.File    `cbor:"1,keyasint"`
	Version pagemesh.Version `cbor:"2,keyasint"`
	Extent  pagemesh.Extent  `cbor:"3,keyasint"`
	Sums    []pagemesh.Sum   `cbor:"4,keyasint"`
	// Handle is 0 from a holder that has ignored the forward's.
	Handle pagemesh.Handle `cbor:"5,keyasint,omitempty"`
}

// check refuses a request that breaks a limit, before any handler sees it.
func (r *request) check() error {
	// The directory would name such a sender to others, and spoil their answers.
	if from := r.From; from.Name == "" || len(from.Name) > MaxName || !from.Addr.IsValid() || len(from.Addr.Addr().Zone()) > maxZone {
		return fmt.Errorf("the sender lacks a valid address, or a name of 1 to %d bytes", MaxName)
	}
	if r.Hello != nil && r.Hello.Class >= classes {
		return fmt.Errorf("a session is of the unknown class %d", r.Hello.Class)
	}
	if q := r.Question; q != nil {
		if len(q.Avoid) > MaxAvoided {
			return fmt.Errorf("a question avoids %d holders; the limit is %d", len(q.Avoid), MaxAvoided)
		}
		if err := checkExtents(q.Wanted, q.Version, func(p pagemesh.Pages) bool { return p != 0 }); err != nil {
			return err
		}
	}
	if f := r.Forward; f != nil {
		if err := checkExtents([]pagemesh.Extent{f.Extent}, f.Version, pagemesh.Pages.IsRun); err != nil {
			return err
		}
		if f.Extent.Length(f.Version.Size) <= (f.Extent.Pages.Count()-1)*pagemesh.PageSize {
			return errors.New("a forward asks for pages beyond the end of the file")
		}
	}
	if len(r.Report) > MaxHoldings {
		return fmt.Errorf("a report has %d holdings; the limit is %d", len(r.Report), MaxHoldings)
	}
	for _, h := range r.Report {
		if err := checkExtents(h.Extents, h.Version, func(pagemesh.Pages) bool { return true }); err != nil {
			return err
		}
	}
	return nil
}

func checkExtents(extents []pagemesh.Extent, v pagemesh.Version, valid func(pagemesh.Pages) bool) error {
	var seen [pagemesh.StripeBlocks]bool
	for _, e := range extents {
		if e.Block.Stripe() != extents[0].Block.Stripe() || seen[e.Block%pagemesh.StripeBlocks] {
			return fmt.Errorf("block %d is named twice, or with those of another stripe", e.Block)
		}
		seen[e.Block%pagemesh.StripeBlocks] = true
		if uint64(e.Block) >= uint64(v.Blocks()) || !valid(e.Pages) {
			return fmt.Errorf("pages %#x of block %d are not valid in a file of %d bytes", e.Pages, e.Block, v.Size)
		}
	}
	return nil
}

// checkAnswer makes sure that the turns are disjoint parts of what was asked.
func checkAnswer(q coordinator.Question, a *coordinator.Answer) error {
	if a == nil || a.Version != q.Version {
		return errors.New("the coordinator answered for another version")
	}
	open := make(map[pagemesh.Block]pagemesh.Pages, len(q.Wanted))
	for _, e := range q.Wanted {
		open[e.Block] |= e.Pages
	}
	for _, t := range a.Turns {
		if !t.Extent.Pages.IsRun() || !open[t.Extent.Block].Contains(t.Extent.Pages) || !t.Holder.Addr.IsValid() {
			return errors.New("the coordinator answered for pages that were not asked for")
		}
		open[t.Extent.Block] &^= t.Extent.Pages
	}
	return nil
}
