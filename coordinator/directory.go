package coordinator

import (
	"hash/maphash"
	"math/bits"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh"
)

// Directory is one coordinator's part of the directory. It is not safe for
// concurrent use.
type Directory struct {
	limit int
	// stripes has the hash of a stripe's key for its own, which is an eighth of the size. Two that collide displace each other.
	stripes map[uint64]*stripe
	// recent closes a ring of the stripes. Its next is the most recently used.
	recent stripe
	// later has the listings but the oldest of each block, since most blocks have only one. listings counts all.
	later    map[listingKey]*listing
	listings int
	nodes    map[pagemesh.NodeName]*member
	blocks   int
	ticket   Ticket
	// looks counts the listings that questions have looked at.
	looks int
}

type stripeKey struct {
	file pagemesh.File
	// Each version is listed apart, until its holders withdraw or it is the least recently used. None
	// can be taken for outdated: a server may be rolled back, and a snapshot has the live file's name.
	version pagemesh.Version
	stripe  pagemesh.Stripe
	inZone  bool // a node may keep one stripe for its zone and for the cluster
}

type stripe struct {
	key        stripeKey
	blocks     blockSet
	entries    []*entry // one for each of blocks, in order
	prev, next *stripe
	// hinted counts the askers that have had hints in the period of HintLife with this number.
	hinted, hintPeriod int32
}

var seed = maphash.MakeSeed()

func (k stripeKey) hash() uint64 { return maphash.Comparable(seed, k) }

func (s *stripe) unlink() { s.prev.next, s.next.prev = s.next, s.prev }

// blockSet is a set of the blocks of one stripe.
type blockSet uint64

func only(b pagemesh.Block) blockSet { return 1 << (b % pagemesh.StripeBlocks) }

func (s blockSet) has(b pagemesh.Block) bool { return s&only(b) != 0 }

// below counts the blocks before b.
func (s blockSet) below(b pagemesh.Block) int { return bits.OnesCount64(uint64(s & (only(b) - 1))) }

// member is shared by all listings of one node, so that one flag voids them all.
type member struct {
	pagemesh.Node
	gone  bool
	users int // its listings, and the call in progress
}

// NewDirectory returns a directory that keeps at most limit listings (one
// holder of one block), and forgets the least recently used stripes beyond that.
func NewDirectory(limit int) *Directory {
	d := &Directory{
		limit:   limit,
		stripes: map[uint64]*stripe{},
		later:   map[listingKey]*listing{},
		nodes:   map[pagemesh.NodeName]*member{},
	}
	d.recent.prev, d.recent.next = &d.recent, &d.recent
	return d
}

// Blocks returns the number of blocks that have a holder.
func (d *Directory) Blocks() int { return d.blocks }

// Listings returns the number of holders, summed over all blocks.
func (d *Directory) Listings() int { return d.listings }

// Ask names holders for the wanted pages, and lists the asker as a holder of
// them at once, so that a cold crowd costs the server one read.
func (d *Directory) Ask(now time.Time, asker pagemesh.Node, q Question) Answer {
	// Tickets follow the clock so that those of a successor are higher too.
	d.ticket = max(d.ticket+1, Ticket(now.UnixNano()))
	answer := Answer{Version: q.Version, Ticket: d.ticket, Turns: make([]Turn, 0, len(q.Wanted))}
	if q.InZone {
		answer.Ticket |= zoneTickets
	}
	who := d.member(asker)
	defer d.release(who)
	for i, want := range q.Wanted {
		s := d.stripe(stripeKey{q.File, q.Version, want.Block.Stripe(), q.InZone})
		e := d.entry(s, want.Block)
		if q.Failed != "" {
			if failed := d.listing(e, d.nodes[q.Failed]); failed != nil {
				d.set(e, failed, failed.pages&^want.Pages)
			}
		}
		r := request{who, want, q.Avoid, q.Version.Blocks(), now.UnixNano()}
		if q.WantHints && i == 0 {
			answer.Hints = d.hints(s, e, r)
		}
		answer.Turns = d.deal(answer.Turns, e, r)
		d.tidy(s, e)
	}
	d.trim()
	return answer
}

// Report records what a node holds now.
func (d *Directory) Report(holder pagemesh.Node, h Holding) {
	who := d.member(holder)
	defer d.release(who)
	for _, held := range h.Extents {
		key := stripeKey{h.File, h.Version, held.Block.Stripe(), h.InZone}
		if held.Pages == 0 && d.find(key) == nil {
			continue
		}
		s := d.stripe(key)
		e := d.entry(s, held.Block)
		l := d.listing(e, who)
		if l == nil && held.Pages != 0 {
			l = d.enlist(e, who, h.Version.Blocks())
		}
		if l != nil {
			if h.Resting {
				l.asked = 0
			}
			d.set(e, l, held.Pages)
		}
		d.tidy(s, e)
	}
	d.trim()
}

// Forget voids the listings of a node that has left or restarted.
func (d *Directory) Forget(node pagemesh.Node) {
	if m := d.nodes[node.Name]; m != nil && m.Life == node.Life {
		m.gone = true
		delete(d.nodes, node.Name)
	}
}

// member returns a node's record, which the caller must release.
func (d *Directory) member(node pagemesh.Node) *member {
	m := d.nodes[node.Name]
	if m == nil || m.Node != node {
		if m != nil {
			m.gone = true
		}
		m = &member{Node: node}
		d.nodes[node.Name] = m
	}
	m.users++
	return m
}

// release drops a record with its last user: Forget never comes for a node
// that gossip has not heard of.
func (d *Directory) release(m *member) {
	m.users--
	if m.users == 0 && !m.gone {
		delete(d.nodes, m.Name)
	}
}

// find returns the record for a stripe, or nil.
func (d *Directory) find(key stripeKey) *stripe {
	if s := d.stripes[key.hash()]; s != nil && s.key == key {
		return s
	}
	return nil
}

// stripe returns the record for a stripe, which becomes the most recently used.
func (d *Directory) stripe(key stripeKey) *stripe {
	// Most calls are for the stripe of the one before.
	if last := d.recent.next; last != &d.recent && last.key == key {
		return last
	}
	s := d.find(key)
	if s != nil {
		s.unlink()
	} else {
		if other := d.stripes[key.hash()]; other != nil {
			d.drop(other)
		}
		s = &stripe{key: key}
		d.stripes[key.hash()] = s
	}
	s.prev, s.next = &d.recent, d.recent.next
	s.prev.next, s.next.prev = s, s
	return s
}

func (d *Directory) entry(s *stripe, b pagemesh.Block) *entry {
	at := s.blocks.below(b)
	if !s.blocks.has(b) {
		s.blocks |= only(b)
		s.entries = slices.Insert(s.entries, at, &entry{block: b})
		d.blocks++
	}
	return s.entries[at]
}

// tidy removes an entry that has no holder left, and a stripe that has no entry.
func (d *Directory) tidy(s *stripe, e *entry) {
	if e.count > 0 {
		return
	}
	at := s.blocks.below(e.block)
	s.blocks &^= only(e.block)
	s.entries = slices.Delete(s.entries, at, at+1)
	d.blocks--
	if len(s.entries) == 0 {
		d.drop(s)
	}
}

func (d *Directory) drop(s *stripe) {
	for _, e := range s.entries {
		for e.count > 0 {
			d.unlist(e, e.oldest)
		}
	}
	d.blocks -= len(s.entries)
	s.unlink()
	delete(d.stripes, s.key.hash())
}

func (d *Directory) trim() {
	for d.listings > d.limit {
		d.drop(d.recent.prev)
	}
}
