//go:build guest

package suite_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// A shared listing must have fresh attributes, whether or not READDIRPLUS brings them.
func TestListingsWithoutReaddirplus(t *testing.T) {
	needAgents(t)
	heavy(t, oldV3, newV42)
	t.Run("by the mount", func(t *testing.T) { listingsAreFresh(t, "nordirplus") })
	t.Run("by the export", func(t *testing.T) {
		// The client falls back to READDIR, and its mount options do not show it.
		exportfs := func(args string) {
			if out, err := root.Run(t.Context(), "/", "sh", "-c", "nsenter -m -t $(pidof -s rpc.mountd) exportfs "+args+" 10.0.0.4:"+guestlab.Export); err != nil {
				t.Fatal(err, out)
			}
		}
		exportfs("-i -o rw,async,crossmnt,no_subtree_check,nordirplus")
		defer exportfs("-u")
		listingsAreFresh(t)
	})
}

func listingsAreFresh(t *testing.T, options ...string) {
	placed.Store(t, true)
	node, err := guestlab.Mount(4, nfs(), append(options, "actimeo=600")...)
	play(t, closeAfter(t, guestlab.Cluster{node}, err), func(s *scene) {
		// They take two calls to list.
		name := func(i int) string { return fmt.Sprint(strings.Repeat("x", 240), i) }
		const files, step = 160, 16
		for i := range files {
			s.place(name(i), nil, alice, 0o644)
		}
		s.cover(guestlab.Product)
		for round, mode := range []string{"immutable", "lease:" + shortTerm.String()} {
			s.setMode(mode)
			stale := func(size int64) (count int) {
				for i := 0; i < files; i += step {
					if s.stat(s.a(name(i))).Size != size {
						count++
					}
				}
				return count
			}
			stale(0)
			size := int64(round + 1)
			for i := 0; i < files; i += step {
				s.must(unix.Truncate(s.server(name(i)), size))
			}
			if mode == "immutable" {
				s.must(node.Agent.Run("refresh", s.a("")))
			} else {
				time.Sleep(shortTerm)
			}
			if count := stale(size); count > 0 {
				s.Errorf("%s: %d of %d files have their old size", mode, count, files/step)
			}
		}
	})
}
