package cache

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

// TestRandomHistories checks two promises. A peer gets the last contents that a
// version ever had, and an open finds no page older than the server's.
func TestRandomHistories(t *testing.T) {
	served, kept := 0, 0
	for seed := range uint64(100) {
		withNode(t, func(t *testing.T, n *node) {
			r := rand.New(rand.NewPCG(seed, 0))
			views, versions := []*View{n.open(false)}, []pagemesh.Version{n.server}
			last := map[pagemesh.Version]uint32{n.server: n.writes}
			shared := map[pagemesh.Version]bool{}
			type fetch struct {
				miss   *Miss
				extent pagemesh.Extent
			}
			var fetches []fetch
			complete := func() {
				for _, f := range fetches {
					n.finish(f.miss, f.extent)
				}
				fetches = nil
			}
			for step := range 400 {
				e := pagemesh.Extent{Block: pagemesh.Block(r.IntN(2)), Pages: pagemesh.PageRange(r.IntN(4), 1+r.IntN(3))}
				switch op := r.IntN(100); {
				case op < 3:
					n.write()
					if shared[n.server] {
						t.Fatalf("seed %d, step %d: a version was shared before it had settled", seed, step)
					}
					versions, last[n.server] = append(versions, n.server), n.writes
				case op < 20:
					pass(time.Duration(r.Int64N(int64(settle))))
				case op < 30:
					complete() // the kernel waits for READs before it drops pages
					views = append(views, n.open(op == 20 && !n.Writing()))
					for offset, page := range n.pages {
						kept++
						if !bytes.Equal(page, contents(n.writes, pagemesh.Extents(offset, 1)[0])) {
							t.Fatalf("seed %d, step %d: an open keeps an old page", seed, step)
						}
					}
				case op < 35 && n.Writing():
					n.CloseWriter()
				case op < 38:
					n.Observe(n.server, stamp())
				case op < 55:
					m := n.begin(views[max(0, len(views)-1-r.IntN(3))], e)
					fetches = append(fetches, fetch{m, e})
				case op < 70:
					complete()
				case op < 75:
					delete(n.pages, e.Offset())
					if op < 73 {
						n.Evict(e)
					}
				default:
					v := versions[max(0, len(versions)-1-r.IntN(4)/3)]
					if data, err := n.offer(t.Context(), v, e, 0); err == nil {
						served++
						if !bytes.Equal(data, contents(last[v], e)) || n.Writing() {
							t.Fatalf("seed %d, step %d: a peer gets wrong bytes", seed, step)
						}
						shared[v] = true
					}
				}
				if got := n.store.blocks.Load(); got != int64(len(n.blockNumbers())) {
					t.Fatalf("seed %d, step %d: %d blocks are counted as %d", seed, step, len(n.blockNumbers()), got)
				}
			}
		})
	}
	if served < 100 || kept < 100 {
		t.Errorf("only %d offers were served and %d pages kept, which proves little", served, kept)
	}
}
