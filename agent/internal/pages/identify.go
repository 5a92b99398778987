package pages

import (
	"cmp"
	"slices"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/disk/store"
	"github.com/pagemesh/pagemesh/transport"
)

// identify returns what may supply a forward in RAM and on disk, each nil if nothing does.
// An unknown handle matches any, unless either node knows two files with the inode number.
func (h *Holder) identify(f transport.Forward) (*cache.File, *disk.Key) {
	id := pagemesh.Identity{File: f.File, Handle: f.Handle}
	if id.Handle == 0 && h.store.Rivalled(id) {
		return nil, nil
	}
	file := h.store.Find(id)
	if file != nil && f.Exact && file.ID() != id {
		file = nil
	}
	if h.disk == nil {
		return file, nil
	}
	if file != nil {
		id.Handle = cmp.Or(id.Handle, file.ID().Handle)
	}
	k := disk.KeyOf(id, f.Version, f.Extent.Block.Stripe())
	switch {
	case f.Exact:
		if slices.ContainsFunc(h.disk.Twins(k), func(s store.Stripe) bool { return s.Handle == 0 }) {
			return file, nil
		}
	case f.Handle == 0 && k.Handle != 0:
		// An earlier release asks, and may mean a twin that only the disk has.
		if slices.ContainsFunc(h.disk.Twins(k), func(s store.Stripe) bool { return !s.Handle.Matches(k.Handle) }) {
			return nil, nil
		}
	}
	return file, &k
}
