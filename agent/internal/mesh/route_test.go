package mesh

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/membership"
	"github.com/pagemesh/pagemesh/transport"
)

var (
	routedVersion = pagemesh.Version{Size: pagemesh.BlockSize}
	firstPage     = []pagemesh.Extent{{Pages: 1}}
)

// zoned has a loopback address that no other process uses, so its ports are free.
func zoned(i int, zone pagemesh.Zone, coordinates bool) membership.Member {
	ip := netip.AddrFrom4([4]byte{127, byte(os.Getpid() >> 8), byte(os.Getpid()), byte(i + 1)})
	node := pagemesh.Node{Name: pagemesh.NodeName(fmt.Sprint("n", i)), Addr: netip.AddrPortFrom(ip, 17576)}
	return membership.Member{Node: node, Coordinator: coordinates, Zone: zone}
}

// connectAll returns meshes that all know each other.
func connectAll(t *testing.T, members ...membership.Member) (meshes []*Mesh) {
	for i, self := range members {
		m := New(maxShards*leastListings, new(meter.Meter), slog.New(slog.DiscardHandler))
		m.SetTimeouts(transport.Timeouts{Silence: time.Minute, Stall: time.Minute})
		c := Config{
			Self: self, Bind: self.Addr.Addr(), Keys: []pagemesh.Key{{1}}, Bulk: transport.BulkQUIC,
			Announce: func(func(pagemesh.File, pagemesh.Stripe) bool) {}, Remember: func([]membership.Member) {},
		}
		for _, earlier := range members[:i] {
			c.Known = append(c.Known, earlier.Gossip())
		}
		if err := m.Connect(c); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = m.Disconnect() })
		meshes = append(meshes, m)
	}
	for deadline := time.Now().Add(time.Minute); slices.ContainsFunc(meshes, func(m *Mesh) bool { return len(m.Stats().Peers) < len(members) }); {
		time.Sleep(10 * time.Millisecond)
		if time.Now().After(deadline) {
			t.Fatal("the nodes do not find each other")
		}
	}
	return meshes
}

func TestRoutesOfZones(t *testing.T) {
	// n4 has no zone, and n5's has no coordinator.
	members := []membership.Member{zoned(0, "a", true), zoned(1, "a", false), zoned(2, "b", true), zoned(3, "b", true), zoned(4, "", true), zoned(5, "c", false)}
	meshes, ctx := connectAll(t, members...), context.Background()
	var file pagemesh.File
	ask := func(t *testing.T, asker int, failed, want pagemesh.NodeName) {
		t.Helper()
		q := coordinator.Question{File: file, Version: routedVersion, Wanted: firstPage, Failed: failed}
		if failed != "" {
			q.Avoid = append(q.Avoid, failed)
		}
		var got pagemesh.NodeName
		for _, turn := range meshes[asker].Ask(ctx, q).Turns {
			got += turn.Holder.Name
		}
		if got != want {
			t.Errorf("n%d is sent to %q, want %q", asker, got, want)
		}
	}
	report := func(t *testing.T, holder int, pages pagemesh.Pages) {
		t.Helper()
		owner, _ := meshes[holder].Owner(file, 0)
		h := coordinator.Holding{File: file, Version: routedVersion, Extents: []pagemesh.Extent{{Pages: pages}}}
		if err := meshes[holder].Report(ctx, owner, []coordinator.Holding{h}); err != nil {
			t.Fatal(err)
		}
	}
	wantHolders := func(t *testing.T, want string) {
		t.Helper()
		var all coordinator.Survey
		for _, owner := range meshes[4].Owners(file, 0) {
			all = all.Merge(meshes[owner.Name[1]-'0'].Survey(file, routedVersion, 0, ""))
		}
		var got string
		for _, h := range all.Holders {
			got += string(h.Name)
		}
		if got != want {
			t.Errorf("the holders are %q, want %q", got, want)
		}
	}
	for name, steps := range map[string]func(*testing.T){
		"only the first of a zone goes outside": func(t *testing.T) {
			for asker, holder := range []pagemesh.NodeName{"", "n0", "n0", "n2", "n0", "n2"} {
				ask(t, asker, "", holder)
			}
			wantHolders(t, "n0n1n2n3n4n5")
		},
		"discards reach both directories": func(t *testing.T) {
			for asker, holder := range []pagemesh.NodeName{"", "n0", "n0"} {
				ask(t, asker, "", holder)
			}
			report(t, 0, 0)
			report(t, 2, 0)
			wantHolders(t, "n1")
		},
		"the others of a zone report to it alone": func(t *testing.T) {
			report(t, 1, 1)
			ask(t, 4, "", "")
			ask(t, 0, "", "n1")
		},
		"a zone without a coordinator reports to the cluster": func(t *testing.T) {
			report(t, 5, 1)
			ask(t, 4, "", "n5")
			report(t, 5, 0)
			if meshes[5].listedOutside(file, 0) {
				t.Error("n5 remembers a stripe that it has withdrawn")
			}
		},
		"a holder outside is corrected there": func(t *testing.T) {
			ask(t, 0, "", "")
			ask(t, 2, "", "n0")
			ask(t, 3, "", "n2")
			ask(t, 2, "n0", "")
			ask(t, 4, "", "n2")
		},
	} {
		// So that each coordinator is the cluster's now and then.
		for range 8 {
			file.Inode++
			t.Run(name, steps)
		}
	}
}

func TestStripesAreAnnouncedOnlyWhereTheyAreListed(t *testing.T) {
	all := []membership.Member{zoned(0, "a", true), zoned(1, "a", true), zoned(2, "b", true), zoned(3, "", false)}
	selves := map[pagemesh.Zone]pagemesh.NodeName{"a": "n0", "": "n3"}
	for name, c := range map[string]struct {
		zone          pagemesh.Zone
		left          int
		listedOutside bool
		announces     bool
	}{
		"no zone":                       {"", 2, false, true},
		"a neighbour has left":          {"a", 1, false, true},
		"a stranger has left":           {"a", 2, false, false},
		"a stranger that listed it has": {"a", 2, true, true},
	} {
		m := New(1000, new(meter.Meter), nil)
		before := newRoster(all).of(selves[c.zone])
		moved := m.moved(before, newRoster(slices.Delete(slices.Clone(all), c.left, c.left+1)).of(selves[c.zone]))
		for inode := range uint64(100) {
			file, ring := pagemesh.File{Inode: inode}, before.ring
			if c.listedOutside {
				router{mesh: m}.NoteOutside(coordinator.Question{File: file, Version: routedVersion, Wanted: firstPage})
			}
			if all[c.left].Zone == c.zone {
				ring = before.home
			}
			if owner, _ := ring.Owner(file, 0); moved(file, 0) != (c.announces && owner == all[c.left].Node) {
				t.Errorf("%s: for a stripe of %s, moved says %v", name, owner.Name, moved(file, 0))
			}
		}
	}
}

func TestCrowdIsThoseWhoShareCoordinators(t *testing.T) {
	// A letter is a node's zone. A dot has none, and zone x has no coordinator.
	for zones, want := range map[string]int{"...": 3, "aaab": 3, "baaa": 2, "aa..x": 4, "xxxa": 4, "aabcde": 5} {
		var all []membership.Member
		for i, zone := range zones {
			all = append(all, zoned(i, pagemesh.Zone(strings.Trim(string(zone), ".")), zone != 'x'))
		}
		if got := newRoster(all).of("n0").crowd(); got != want {
			t.Errorf("the crowd of the first of %s is %d, want %d", zones, got, want)
		}
	}
}

func TestLargeClusterGroupsItself(t *testing.T) {
	// n0 has a zone of its own, and n1 is too old for any.
	all := []membership.Member{zoned(0, "a", true), zoned(1, "", true)}
	for len(all) < 10_000 {
		m := zoned(len(all), "", true)
		m.Groupable = true
		all = append(all, m)
	}
	small, large := newRoster(all[:1+coordinator.LargestCrowd]).of("n2"), newRoster(all[:2+coordinator.LargestCrowd]).of("n2")
	if small.zone != "" || large.zone != coordinator.Group("n2") {
		t.Errorf("n2 is in %q, and with one more node in %q", small.zone, large.zone)
	}
	m := New(1, new(meter.Meter), nil)
	if !m.moved(small, large)(pagemesh.File{}, 0) || !m.moved(large, small)(pagemesh.File{}, 0) {
		t.Error("a stripe is not announced to the other directory")
	}
	r := newRoster(all).of("n2")
	if r.members[0].Zone != "a" || r.members[1].Zone != "" || r.crowd() < 50 || r.crowd() > 150 || len(r.zones) > coordinator.LargestCrowd {
		t.Errorf("n0 is in %q, n1 in %q, and n2 among %d, in %d zones", r.members[0].Zone, r.members[1].Zone, r.crowd(), len(r.zones))
	}
}
