package pages

import (
	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
)

// Supply is Fill for a small file whose bytes have come along with its open, from a peer or else from the origin.
func (f *Fetcher) Supply(m *cache.Miss, file []byte, sums []pagemesh.Sum, fromPeer bool) int {
	source, count := cache.FromOrigin, &f.fromOrigin
	if fromPeer {
		source, count = cache.FromPeer, &f.fromPeer
	}
	n := m.Supply(file, sums, source)
	count.Add(uint64(n))
	return n
}
