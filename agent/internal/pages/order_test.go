package pages

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/pagemesh/pagemesh"
)

func TestAStreamStartsInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const block = pagemesh.BlockSize
		var o order
		file, other := pagemesh.Identity{File: pagemesh.File{Inode: 1}}, pagemesh.Identity{File: pagemesh.File{Inode: 2}}
		killed, kill := context.WithCancel(t.Context())
		started := make(chan string, 8)
		part := func(ctx context.Context, name string, file pagemesh.Identity, offset int64, length int) {
			p := o.join(file, offset, length, 1)
			go func() {
				if before := p.before(); before != nil {
					Goroutines{}.Wait(ctx, before)
				}
				started <- name
				p.start()
			}()
		}
		want := func(names ...string) {
			t.Helper()
			synctest.Wait()
			var got []string
			for len(started) > 0 {
				got = append(got, <-started)
			}
			if !slices.Equal(got, names) {
				t.Fatalf("%q started, want %q", got, names)
			}
		}

		first := o.join(file, 0, 2*block, 2)
		part(t.Context(), "second", file, 2*block, block)
		part(t.Context(), "third", file, 3*block, block)
		part(killed, "killed", file, 2*block, 4*block)
		want()
		part(t.Context(), "another file", other, 2*block, block)
		want("another file")
		part(t.Context(), "past a gap", file, 9*block, block)
		want("past a gap")
		part(t.Context(), "one page", file, 2*block, pagemesh.PageSize)
		want("one page")
		kill()
		want("killed")
		first.start()
		want()
		first.start()
		want("second", "third")
		for pending := range o.pending.All() {
			if len(*pending) != 0 {
				t.Errorf("%d parts are left", len(*pending))
			}
		}
	})
}
