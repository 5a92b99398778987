package cache

import (
	"context"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Tier keeps what this node fetches. Its methods do not wait, and are called with no lock held.
type Tier interface {
	// Keep follows the reply to a miss.
	Keep(Landing)
	// Rest says that a file's last open has ended, so that no more of it will come for now.
	Rest()
}

// SetTier must precede the first miss.
func (s *Store) SetTier(t Tier) { s.tier = t }

// Source is where a flight's data has come from.
type Source uint8

// The sources. A flight has the first of them that gave it any page.
const (
	FromOrigin Source = iota
	FromPeer
	FromDisk
)

// Landing is the flights of a miss that a Tier may lack.
type Landing struct {
	ID      pagemesh.Identity
	Version pagemesh.Version
	Epoch   Epoch
	// Buffer has the flights' data. Retain it to keep them.
	Buffer  *buffer.Buffer
	Flights []Landed
}

// Landed is a gapless extent that may be offered, once its Epoch has been confirmed after Read.
type Landed struct {
	Extent pagemesh.Extent
	Data   []byte
	Source Source
	Read   Stamp
}

// Epoch is a time in which a file's version has stood, and had no writer on this node.
type Epoch struct {
	file   *File
	number uint64
}

// File returns the file whose epoch it is.
func (e Epoch) File() *File { return e.file }

// Confirm returns nil if the epoch lasts, and the server has shown its version at a time after read.
func (e Epoch) Confirm(ctx context.Context, read Stamp) error {
	return e.file.confirm(ctx, e.number, read)
}

// Priority is that of the file's path.
func (m *Miss) Priority() policy.Priority { return m.file.inode.Priority() }

// handOn gives the tier what has landed.
func (m *Miss) handOn(t Tier) {
	l := Landing{ID: m.ID, Version: m.Version, Epoch: Epoch{m.file, m.epoch}, Buffer: m.buffer}
	for _, fl := range m.Flights {
		if closed(fl.done) && fl.sums != nil && fl.Source != FromDisk {
			l.Flights = append(l.Flights, Landed{fl.Extent, fl.Data, fl.Source, fl.read})
		}
	}
	if len(l.Flights) > 0 {
		t.Keep(l)
	}
}

// Offers returns the pages of an extent that Copy could give of a version, without their data.
func (f *File) Offers(v pagemesh.Version, e pagemesh.Extent) (_ Epoch, offered []Landed) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if b := f.blocks[e.Block]; b != nil && f.vouched() && v == f.version {
		for run := range (b.pages & e.Pages).Runs() {
			offered = append(offered, Landed{Extent: pagemesh.Extent{Block: e.Block, Pages: run}, Read: b.read})
		}
	}
	return Epoch{f, f.epoch}, offered
}
