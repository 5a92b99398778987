package store

import (
	"os"
	"testing"
)

func TestHolesReachTheEdgesOfLargeBlocks(t *testing.T) {
	const block = 64 * kib
	c := newCache(t, 64*mib)
	pack := make([]byte, 4*block)
	pack[sector], pack[3*block-1] = 1, 1 // chunks that stay
	must(t, os.WriteFile(c.dir.pack(0), pack, 0o600))
	for hole, want := range map[span]span{
		{2 * sector, sector}:           {2 * sector, block - 2*sector},
		{block + sector, sector}:       {block, block},
		{block, block}:                 {block, block},
		{2*block - sector, 2 * sector}: {block, block + sector},
	} {
		if got := c.dir.widen(hole, block); got != want || c.dir.widen(hole, sector) != hole {
			t.Errorf("%v is widened to %v, not %v", hole, got, want)
		}
	}
}
