package cache

import (
	"context"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/buffer"
)

// Tier keeps what this node fetches. Its methods do not wait, and are called with no lock held.
type Tier interface {
	// Keep follows the reply to a miss.
	Keep(Fetch)
	// Rest says that a file's last open has ended, so that no more of it will come for now.
	Rest()
}

// Fetch is the pages of a miss that a Tier may lack.
type Fetch struct {
	ID      pagemesh.Identity
	Version pagemesh.Version
	Epoch   Epoch
	// Buffer has the runs' data. Retain it to keep them.
	Buffer *buffer.Buffer
	Runs   []Run
}

// Run is a gapless extent that may be offered, once its Epoch has been confirmed after Read.
type Run struct {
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

// handOn gives the tier the complete flights. All have ended, so it needs no lock.
func (m *Miss) handOn(t Tier) {
	fetch := Fetch{ID: m.ID, Version: m.Version, Epoch: Epoch{m.file, m.epoch}, Buffer: m.buffer}
	for _, fl := range m.Flights {
		if fl.sums != nil && fl.Source != FromDisk {
			fetch.Runs = append(fetch.Runs, Run{fl.Extent, fl.Data, fl.Source, fl.read})
		}
	}
	if len(fetch.Runs) > 0 {
		t.Keep(fetch)
	}
}

// Offers returns the pages of an extent that Copy could give of a version, without their data.
func (f *File) Offers(v pagemesh.Version, e pagemesh.Extent) (_ Epoch, offered []Run) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if b := f.block(e.Block); b != nil && f.vouched() && v == f.version {
		for run := range (b.pages & e.Pages).Runs() {
			offered = append(offered, Run{Extent: pagemesh.Extent{Block: e.Block, Pages: run}, Read: b.read})
		}
	}
	return Epoch{f, f.epoch}, offered
}
