package store

import (
	"testing"
)

// A store that cannot write its index frees chunks first, and records that when it is next opened.
func TestEvictionsOnAFullDiskAreNoDamage(t *testing.T) {
	c := newCache(t, 64*mib)
	data := [][]byte{random(0, mib), random(0, mib), random(2, mib), random(3, mib)}
	for inode, bytes := range data {
		c.put(uint64(inode), Normal, true, bytes)
	}
	c.Close()
	small := c.config
	small.Size = 2*mib - 100*kib
	var err error
	c.Store, err = OpenReadOnly(c.dir, small)
	must(t, err)
	if c.Trim() == nil || len(c.losses) != 3 {
		t.Fatalf("the index has taken a write, or %d files are lost", len(c.losses))
	}
	check := func(when string) {
		for inode, bytes := range data {
			if reading, _ := c.compare(c.recipe(keyOf(uint64(inode), bytes)), bytes); len(reading.Bad) > 0 {
				t.Errorf("%s, %d chunks of file %d count as damaged", when, len(reading.Bad), inode)
			}
		}
	}
	check("at once")
	must(t, c.open())
	check("after a restart with room")
	c.wantWhole(keyOf(3, data[3]), data[3])
	if c.Usage().FileBytes != mib {
		t.Errorf("the store claims %+v", c.Usage())
	}
	c.audit()
}
