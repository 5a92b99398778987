package store

import "testing"

func TestSmallEqualFilesAreEvictedAFewAtATime(t *testing.T) {
	c := newCache(t, 512*kib)
	pinned, data := c.put(0, Pinned, true, []byte("pinned")), []byte("equal")
	for inode := uint64(1); len(c.losses) == 0; inode++ {
		before := c.Usage().FileBytes
		c.put(inode, Normal, true, data)
		must(t, c.Trim())
		if c.Usage().FileBytes < before/2 {
			t.Fatalf("of %d bytes, %+v is left", before, c.Usage())
		}
	}
	c.wantWhole(pinned, []byte("pinned"))
	c.audit()
}
