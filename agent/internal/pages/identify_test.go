package pages

import (
	"errors"
	"testing"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/transport"
)

func TestForwardsAmongTwins(t *testing.T) {
	type handles = []pagemesh.Handle
	for name, c := range map[string]struct {
		// The first in RAM has the pages.
		ram, disk handles
		asked     pagemesh.Handle
		exact     bool
		served    bool
	}{
		"the same handle":                       {ram: handles{1, 2}, asked: 1, exact: true, served: true},
		"another handle":                        {ram: handles{1}, asked: 2},
		"a twin that has no pages":              {ram: handles{1, 2}, asked: 2},
		"an earlier release":                    {ram: handles{1}, served: true},
		"an earlier release among twins":        {ram: handles{1, 2}, disk: handles{1}},
		"an earlier release and a twin on disk": {ram: handles{1}, disk: handles{2}},
		"an unknown handle here":                {ram: handles{0}, asked: 1, served: true},
		"an asker that knows of twins":          {ram: handles{0}, asked: 1, exact: true},
		"the same handle on disk":               {disk: handles{1, 2}, asked: 2, exact: true, served: true},
		"another handle on disk":                {disk: handles{1}, asked: 2},
		"an earlier release and the disk":       {disk: handles{1}, served: true},
		"an earlier release and twins on disk":  {disk: handles{1, 2}},
		"format 1":                              {disk: handles{0}, asked: 1, served: true},
		"format 1 and an asker with twins":      {disk: handles{0}, asked: 1, exact: true},
		"format 1 and a twin in RAM":            {ram: handles{1}, disk: handles{0}, asked: 2},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode()
			n.store.Remove(n.file)
			if len(c.ram) > 0 {
				n = newNodeWith(c.ram[0])
				for _, h := range c.ram[1:] {
					n.store.Add(pagemesh.Identity{File: id, Handle: h}, n)
				}
			}
			if len(c.disk) > 0 {
				n.useDisk(t, c.disk...)
			}
			f := whole
			f.Extent.Pages, f.Handle, f.Exact = 1, c.asked, c.exact
			err := n.Serve(t.Context(), f, func([]byte, []pagemesh.Sum) error { return nil })
			if c.served && err != nil || !c.served && !errors.Is(err, transport.Missing) {
				t.Errorf("the error is %v", err)
			}
		})
	}
}
