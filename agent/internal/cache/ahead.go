package cache

import "github.com/pagemesh/pagemesh"

// Supply ends all flights of a miss with the bytes of the whole file, which are
// of its version and confirmed. No coordinator was asked, so they are announced.
func (m *Miss) Supply(file []byte, sums []pagemesh.Sum, source Source) (n int) {
	for _, fl := range m.Flights {
		offset := fl.Extent.Offset()
		n += copy(fl.Data, file[offset:])
		fl.Source = source
		fl.Place(0)
		m.Land(fl, sums[offset/pagemesh.PageSize:][:fl.Extent.Pages.Count()], false)
		m.file.store.listener.Changed(m.ID.File, m.Version, fl.Extent.Block, Resting)
	}
	return n
}

// Current reports whether a miss that has been filled may still be given to the kernel, through an open.
func (m *Miss) Current(view *View) bool {
	f := m.file
	f.mu.Lock()
	defer f.mu.Unlock()
	f.used(view)
	return m.epoch == f.epoch && view.epoch == f.epoch
}

// Refuse ends all flights of a miss that will not be filled.
func (m *Miss) Refuse() {
	for _, fl := range m.Flights {
		fl.Place(0)
		m.Fail(fl)
	}
}
