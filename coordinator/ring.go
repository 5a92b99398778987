package coordinator

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/pagemesh/pagemesh"
)

// Ring spreads the directory over the coordinators by rendezvous hashing: when
// one joins or leaves, only its own stripes move. A Ring does not change, and
// the zero Ring is empty.
type Ring struct {
	nodes  []pagemesh.Node
	hashes []uint64
}

// NewRing returns the ring of the given coordinators. Their order does not matter.
func NewRing(nodes []pagemesh.Node) Ring {
	r := Ring{nodes: nodes, hashes: make([]uint64, len(nodes))}
	for i, n := range nodes {
		r.hashes[i] = xxhash.Sum64String(string(n.Name))
	}
	return r
}

// Owner returns the coordinator of a stripe, passing over the names in skip.
// The hash is part of the protocol between nodes.
func (r Ring) Owner(file pagemesh.File, s pagemesh.Stripe, skip ...pagemesh.NodeName) (pagemesh.Node, bool) {
	var key [32]byte
	copy(key[:], file.FileSystem[:])
	binary.LittleEndian.PutUint64(key[16:], file.Inode)
	binary.LittleEndian.PutUint64(key[24:], uint64(s))
	hash := xxhash.Sum64(key[:])

	best, bestScore := -1, uint64(0)
candidates:
	for i, h := range r.hashes {
		score := mix(h ^ hash)
		if best >= 0 && score <= bestScore {
			continue
		}
		for _, name := range skip {
			if name == r.nodes[i].Name {
				continue candidates
			}
		}
		best, bestScore = i, score
	}
	if best < 0 {
		return pagemesh.Node{}, false
	}
	return r.nodes[best], true
}

// mix makes every bit of the result depend on every bit of x.
func mix(x uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15 // 2^64 over the golden ratio
	x = (x ^ x>>32) * odd
	x = (x ^ x>>29) * odd
	return x ^ x>>32
}
