package mesh

import (
	"hash/maphash"
	"sync"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

// A directory has up to maxShards, as long as each has room for leastListings, which is several full stripes.
const maxShards, leastListings = 16, 1 << 14

// directory is this node's part of the directory, split by stripe so that misses in different files share no lock.
type directory []directoryShard

type directoryShard struct {
	sync.Mutex // guards the rest; nothing else is called under it
	*coordinator.Directory
	outside *coordinator.Outside
}

var shardSeed = maphash.MakeSeed()

func newDirectory(limit int) directory {
	d := make(directory, min(max(1, limit/leastListings), maxShards))
	for i := range d {
		d[i].Directory, d[i].outside = coordinator.NewDirectory(limit/len(d)), coordinator.NewOutside(limit/len(d))
	}
	return d
}

// with calls do with the shard of a stripe, under its lock.
func (d directory) with(file pagemesh.File, s pagemesh.Stripe, do func(*directoryShard)) {
	shard := &d[(maphash.Comparable(shardSeed, file)+uint64(s))%uint64(len(d))]
	shard.Lock()
	defer shard.Unlock()
	do(shard)
}

// each calls do with every shard, under its lock.
func (d directory) each(do func(*directoryShard)) {
	for i := range d {
		d[i].Lock()
		do(&d[i])
		d[i].Unlock()
	}
}

// stripeOf returns the stripe that some extents lie in. A peer may send none.
func stripeOf(extents []pagemesh.Extent) pagemesh.Stripe {
	if len(extents) == 0 {
		return 0
	}
	return extents[0].Block.Stripe()
}
