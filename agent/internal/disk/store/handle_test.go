package store

import (
	"slices"
	"testing"

	"github.com/pagemesh/pagemesh"
)

func (c *cache) rebind() {
	c.t.Helper()
	for more := true; more; {
		var err error
		more, err = c.Rebind()
		must(c.t, err)
	}
}

func TestTwinsAreStoredApart(t *testing.T) {
	c := newCache(t, 64*mib)
	data := [][]byte{nil, random(1, mib), random(2, mib), random(3, mib)}
	keys := []Key{keyOf(1, data[1]), keyOf(1, data[1]).with(1), keyOf(1, data[1]).with(2), keyOf(1, data[1]).with(3)}
	keys[3].Version.Ctime++
	for i := 1; i < len(keys); i++ {
		_, err := c.Add(keys[i], Pinned, []Part{{Data: data[i]}})
		must(t, err)
	}
	for i := 1; i < len(keys); i++ {
		c.wantWhole(keys[i], data[i])
	}
	if len(c.recipe(keys[0])) > 0 || c.Usage().PinnedBytes != 3*mib {
		t.Errorf("an unknown handle finds one of two twins, or one has superseded another: %+v", c.Usage())
	}
	must(t, c.Remove(keys[1].Identity(), Pinned))
	c.wantWhole(keys[2], data[2])
	c.wantWhole(keys[0], data[2])
	c.audit()
}

func TestFormat1GoesToTheFirstHandle(t *testing.T) {
	c := (&cache{t: t, path: "testdata/format-1", config: Config{Size: 64 * mib}}).snapshot()
	must(t, c.open())
	before := c.Usage()
	check := func() {
		t.Helper()
		for _, f := range fixtureFiles(1) {
			if reading, _ := c.compare(c.recipe(f.with(5)), f.data); !slices.Equal(reading.Good, f.parts) || len(c.recipe(f.with(6))) > 0 {
				t.Fatalf("the first handle reads %v of %v, or the second finds it too", reading.Good, f.parts)
			}
		}
	}
	check()
	if format, err := c.dir.format(); format != 1 {
		t.Errorf("before any record needs it, the format is %d: %v", format, err)
	}
	c.rebind()
	must(t, c.open())
	stripes, err := c.List(nil, -1)
	must(t, err)
	for i, f := range fixtureFiles(1) {
		if stripes[i].Key != f.with(5) || stripes[i].Rank != f.rank {
			t.Errorf("%+v has become %+v", f.Key, stripes[i])
		}
	}
	check()
	if format, _ := c.dir.format(); format != Format || len(c.losses) > 0 || c.Usage().FileBytes != before.FileBytes || c.Usage().PinnedBytes != before.PinnedBytes {
		t.Errorf("format %d has lost %v, and holds %+v of %+v", format, c.losses, c.Usage(), before)
	}
	c.audit()
}

func TestAllStripesOfAVersionAreBoundTogether(t *testing.T) {
	const stripes = 2*maxMoved + 1
	c, data := newCache(t, 64*mib), random(1, sector)
	k := Key{Version: pagemesh.Version{Size: stripes * StripeSize}}
	for k.Stripe = range pagemesh.Stripe(stripes) {
		_, err := c.Add(k, Normal, []Part{{Data: data}})
		must(t, err)
	}
	c.wantWhole(k.with(1), data)
	for more := true; more; {
		var err error
		for k.Stripe = range pagemesh.Stripe(stripes) {
			c.wantWhole(k.with(1), data)
			if len(c.recipe(k.with(2))) > 0 {
				t.Fatalf("another handle finds stripe %d", k.Stripe)
			}
		}
		more, err = c.Rebind()
		must(t, err)
	}
	c.audit()
}

func TestARolledBackVersionSupersedesANewerOne(t *testing.T) {
	c := newCache(t, 64*mib)
	for _, ctime := range []int64{9, 1} {
		data := random(uint64(ctime), mib)
		k := keyOf(1, data)
		k.Version.Ctime = ctime
		_, err := c.Add(k, Pinned, []Part{{Data: data}})
		must(t, err)
	}
	if stripes, err := c.List(nil, -1); err != nil || stripes[0].Rank != Pinned || stripes[1].Rank != Superseded {
		t.Errorf("the stripes are %+v: %v", stripes, err)
	}
}
