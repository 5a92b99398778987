package catalog

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/transport"
)

func TestCrowdCostsOneTrip(t *testing.T) {
	for _, terms := range []Terms{frozen, hour} {
		inWorld(t, 15, func(w *world) {
			crowd := slices.Repeat(w.nodes, 3)
			w.allSee(crowd, terms, 0)
			time.Sleep(time.Minute)
			w.allSee(crowd, terms, 0)
			w.wantTrips(1)
			if w.calls.Load() != 14 {
				w.Errorf("%d calls, want one for each child", w.calls.Load())
			}
			if cached, peer, origin, bytes := w.nodes[14].Counts(); cached != 3 || peer != 1 || origin != 0 || bytes == 0 {
				w.Errorf("a leaf counts %d, %d and %d answers, and %d bytes", cached, peer, origin, bytes)
			}
		})
	}
}

func TestListingTravelsWithItsNames(t *testing.T) {
	inWorld(t, 4, func(w *world) {
		k := w.nodes[3].ask(query(Listing, "", alice), hour)
		rank, found := k.Find("b\xff")
		if _, invented := k.Find("b"); !found || invented || rank != 1 || k.Ranked(rank) != 0 || !k.FromPeer {
			w.Errorf("the listing is %+v", k.Answer)
		}
	})
}

func TestLeaseRunsFromTheOriginsAnswer(t *testing.T) {
	inWorld(t, 8, func(w *world) {
		lease := Terms{Lease: 10 * time.Second}
		w.state.Store(1)
		for _, i := range []int{0, 1, 3, 7} { // each is the parent of the next
			w.allSee(w.nodes[i:i+1], lease, 1)
			w.state.Store(2)
			time.Sleep(2500 * time.Millisecond)
		}
		w.wantTrips(1)
		w.allSee(w.nodes[7:], lease, 2)
		w.allSee(w.nodes, lease, 2)
		w.wantTrips(1)
	})
}

func TestModesMix(t *testing.T) {
	inWorld(t, 4, func(w *world) {
		w.allSee(w.nodes[:2], frozen, 0)
		w.allSee(w.nodes[:2], hour, 0)
		w.state.Store(1)
		time.Sleep(2 * time.Second)
		w.allSee(w.nodes[3:], Terms{Lease: time.Second}, 1)
		w.nodes[0].Changed(testExport, testDir)
		time.Sleep(24 * time.Minute)
		w.allSee(w.nodes[:3], frozen, 0)
	})
}

func TestNewsEndsLeases(t *testing.T) {
	inWorld(t, 15, func(w *world) {
		w.allSee(w.nodes, hour, 0)
		for _, writer := range []int{14, 0, 1, 14} {
			time.Sleep(busyFor + time.Second)
			w.allSee(w.nodes, hour, w.state.Load())
			state := w.state.Add(1)
			w.nodes[writer].Changed(testExport, testDir)
			w.allSee(w.nodes[writer:writer+1], hour, state)
			time.Sleep(500 * time.Millisecond)
			w.allSee(w.nodes, hour, state)
		}
	})
}

func TestNewsOvertakesAnAnswer(t *testing.T) {
	inWorld(t, 4, func(w *world) {
		w.delay = time.Second
		go w.nodes[3].sees(hour)
		time.Sleep(100 * time.Millisecond)
		w.state.Store(1)
		w.nodes[2].Changed(testExport, testDir)
		time.Sleep(time.Minute)
		w.allSee(w.nodes, hour, 1)
	})
}

func TestLostNewsCostsAtMostTheLease(t *testing.T) {
	inWorld(t, 7, func(w *world) {
		w.meddle = func(_ *node, r request) ([]byte, bool, error) { return nil, r.Notice != nil, transport.ErrSilent }
		lease := Terms{Lease: 10 * time.Second}
		w.allSee(w.nodes, lease, 0)
		w.state.Store(1)
		w.nodes[6].Changed(testExport, testDir)
		time.Sleep(9 * time.Second)
		w.allSee(w.nodes[:6], lease, 0)
		w.allSee(w.nodes[6:], lease, 1)
		time.Sleep(time.Second)
		w.allSee(w.nodes, lease, 1)
	})
}

// Whatever becomes of the way by which an answer came, news of the next change must arrive.
func TestNewsSurvivesChangesOfTheTree(t *testing.T) {
	for name, disturb := range map[string]func(w *world, look func()){
		"the root dies":    func(w *world, look func()) { look(); w.setDead(w.nodes[0], true) },
		"a parent dies":    func(w *world, look func()) { look(); w.setDead(w.nodes[1], true) },
		"a root joins":     func(w *world, look func()) { w.setDead(w.nodes[0], true); look(); w.setDead(w.nodes[0], false) },
		"the root forgets": func(w *world, look func()) { look(); w.nodes[0].SetLimit(0) },
		"a root joins during a flight": func(w *world, look func()) {
			w.delay = 2 * time.Second
			w.setDead(w.nodes[0], true)
			time.AfterFunc(100*time.Millisecond, func() {
				w.setDead(w.nodes[0], false)
				w.nodes[1].Changed(testExport, pagemesh.File{}) // wakes its sweep
			})
			look()
		},
		"the root mounts the export late": func(w *world, look func()) {
			w.change(func() { w.nodes[0].unmounted = true })
			look()
			look()
			w.trips.Store(0)
			time.Sleep(3 * skipFor)
			look()
			w.wantTrips(0)
			w.change(func() { w.nodes[0].unmounted = false })
			time.Sleep(skipFor)
		},
		"the root dies above a parent that has no answer": func(w *world, look func()) {
			w.answer = func(_ *Query, a *Answer) *Content { a.Public = false; return nil }
			w.change(func() { w.nodes[0].publicOnly = true })
			look()
			w.setDead(w.nodes[0], true)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, 7, func(w *world) {
				readers := w.nodes[3:6]
				disturb(w, func() { w.allSee(readers, hour, 0) })
				time.Sleep(2 * time.Second)
				w.state.Store(1)
				w.nodes[6].Changed(testExport, testDir)
				time.Sleep(time.Second)
				w.allSee(readers, hour, 1)
			})
		})
	}
}

func TestNoAnswerOutlivesItsLease(t *testing.T) {
	for seed := range uint64(5) {
		inWorld(t, 7, func(w *world) {
			// The state is the time, so an answer tells its own age, to a step.
			const step = 50 * time.Millisecond
			random := rand.New(rand.NewPCG(seed, 0))
			var askers sync.WaitGroup
			for range 500 {
				time.Sleep(step)
				now, n := w.state.Add(1), w.nodes[random.IntN(len(w.nodes))]
				switch random.IntN(40) {
				case 0:
					w.setDead(n, random.IntN(3) == 0)
				case 1:
					w.change(func() { n.backwards = !n.backwards })
				case 2:
					w.change(func() { w.delay = time.Duration(random.IntN(400)) * time.Millisecond })
				case 3:
					n.SetLimit(int64(random.IntN(4000)))
				case 4:
					n.Changed(testExport, testDir)
				}
				steps := 1 + random.Int64N(60)
				askers.Go(func() {
					if got := n.sees(Terms{Lease: time.Duration(steps) * step}); got < now-steps-1 {
						w.Errorf("seed %d: at %d, with a lease of %d, %s sees %d", seed, now, steps, n.Name, got)
					}
				})
			}
			askers.Wait()
			time.Sleep(time.Minute)
			for _, n := range w.nodes {
				n.SetLimit(0)
				if _, _, _, bytes := n.Counts(); bytes != 0 {
					w.Errorf("seed %d: %s has %d bytes on its books, and nothing in store", seed, n.Name, int64(bytes))
				}
			}
		})
	}
}

func TestNodesThatDisagreeDoNotWaitForEachOther(t *testing.T) {
	inWorld(t, 2, func(w *world) {
		w.change(func() { w.nodes[0].backwards = true }) // each takes the other for the root
		start := time.Now()
		w.allSee(w.nodes, hour, 0)
		if time.Since(start) > time.Second {
			w.Error("they have waited for a time-out")
		}
	})
}

func TestRefresh(t *testing.T) {
	for path, covers := range map[string]bool{"": true, "a": true, "a/b": true, "a/b/c": true, "a/b/c/d": false, "a/bb": false, "x": false} {
		inWorld(t, 4, func(w *world) {
			w.allSee(w.nodes, frozen, 0)
			w.state.Store(1)
			time.Sleep(time.Second)
			w.nodes[3].Refresh("other:/", path)
			w.allSee(w.nodes[3:], frozen, 0)
			w.nodes[3].Refresh(testExport, path)
			if got := w.nodes[3].sees(frozen); (got == 1) != covers {
				w.Errorf("after a refresh of %q, a/b is in state %d", path, got)
			}
			w.allSee(w.nodes[:3], frozen, 0)
		})
	}
}

func TestRefreshOutlastsFlightsAndOtherRefreshes(t *testing.T) {
	inWorld(t, 2, func(w *world) {
		w.delay = time.Second
		n := w.nodes[1]
		go n.sees(frozen)
		time.Sleep(100 * time.Millisecond)
		w.state.Store(1)
		n.Refresh(testExport, "a")
		for i := range 2 * maxRefreshes {
			n.Refresh(testExport, fmt.Sprint("x/", i))
		}
		w.allSee(w.nodes[1:], frozen, 1)
		if len(n.refreshes) > maxRefreshes {
			w.Errorf("%d refreshes are kept", len(n.refreshes))
		}
	})
}

func TestAnswersStayWithTheirUser(t *testing.T) {
	users := []*origin.Cred{alice, bob, {UID: 1, GID: 1}, {UID: 1, Groups: []uint32{1}}, {UID: 1, Capabilities: 1}}
	inWorld(t, 4, func(w *world) {
		w.answer = func(q *Query, a *Answer) *Content {
			a.Public, a.Text, a.Direct = q.Subject.Name == "public", fmt.Append(nil, *q.As), q.Subject.Name == "private" && q.As.UID == bob.UID
			return nil
		}
		for _, n := range slices.Concat(w.nodes, w.nodes) {
			for _, user := range users {
				k := n.ask(query(Open, "private", user), hour)
				if (k == nil) != (user == bob) || k != nil && string(k.Text) != fmt.Sprint(*user) || n.ask(query(Open, "public", user), hour) == nil {
					w.Errorf("on %s, %v gets %+v", n.Name, *user, k)
				}
			}
		}
		w.wantTrips(int64(len(users)) + 1)
	})
}

func TestPublicOnlySharesNothingPrivate(t *testing.T) {
	for _, kerberos := range [][]int{{0, 1, 2, 3}, {0}, {1}, {3}} {
		inWorld(t, 4, func(w *world) {
			for _, i := range kerberos {
				w.change(func() { w.nodes[i].publicOnly = true })
			}
			w.answer = func(q *Query, a *Answer) *Content { a.Public = q.Vet && q.Subject.Name == "public"; return nil }
			for range 2 {
				if k := w.nodes[3].ask(query(Open, "private", alice), hour); k == nil || k.FromPeer {
					w.Errorf("%v: a private answer is %+v", kerberos, k)
				}
				if k := w.nodes[3].ask(query(Open, "public", alice), hour); k == nil || !k.FromPeer {
					w.Errorf("%v: a public answer is %+v", kerberos, k)
				}
			}
			w.wantTrips(3)
		})
	}
}

func TestSmallFilesTravelAndAreDropped(t *testing.T) {
	inWorld(t, 4, func(w *world) {
		data := bytes.Repeat([]byte("x"), MaxContent)
		sums := pagemesh.Sums(data)
		w.answer = func(q *Query, a *Answer) *Content {
			a.Attr.Size = MaxContent
			if q.Subject.Name == "damaged" {
				return &Content{append([]byte("y"), data[1:]...), sums}
			}
			return &Content{data, sums}
		}
		open := func(n int, name string) *Known {
			q := query(Open, name, alice)
			q.Content = true
			return w.nodes[n].ask(q, frozen)
		}
		k := open(3, "whole")
		if !bytes.Equal(k.Content().Data, data) || open(3, "damaged").Content() != nil {
			w.Error("the bytes have not come, or damaged ones have")
		}
		for i := range 2 * maxContents / MaxContent {
			open(0, fmt.Sprint(i))
		}
		if _, _, _, bytes := w.nodes[0].Counts(); bytes > maxContents+1<<20 {
			w.Errorf("the root holds %d bytes", bytes)
		}
		time.Sleep(contentLasts + time.Second)
		if k.Content() != nil {
			w.Error("the bytes are kept")
		}
	})
}

func TestCacheIsBounded(t *testing.T) {
	inWorld(t, 3, func(w *world) {
		const limit = 32 << 10
		for _, n := range w.nodes {
			n.SetLimit(limit)
		}
		for i := range uint64(300) {
			q := query(Stat, fmt.Sprint(i), alice)
			q.Dir.Inode = 100 + i%2*i // half of them in one huge directory
			w.nodes[1].ask(q, hour)
			w.nodes[2].sees(hour)
			w.nodes[1].Changed(testExport, pagemesh.File{Inode: 1000 + i})
			w.nodes[0].sees(hour)
		}
		w.wantTrips(301) // what is in use stays
		root := w.nodes[0]
		message, _ := encoder.Marshal(request{Query: query(Stat, "a", alice), MaxAge: time.Hour, Rank: 1})
		w.change(func() { w.meddle = func(*node, request) ([]byte, bool, error) { return nil, true, nil } })
		for range 200 {
			n := &node{Node: pagemesh.Node{Life: uint64(len(w.nodes))}}
			w.change(func() { w.nodes = append(w.nodes, n) })
			if _, err := root.Serve(context.Background(), n.Node, message); err != nil {
				w.Fatal(err)
			}
		}
		for _, n := range w.nodes[:3] {
			n.mu.Lock()
			held := 0
			for _, r := range n.records {
				held += recordBytes + subscriberBytes*len(r.subscribers)
				for k := range r.all() {
					held += k.bytes()
				}
			}
			if held != n.bytes || held > limit {
				w.Errorf("%s holds %d bytes, and counts %d", n.Name, held, n.bytes)
			}
			n.mu.Unlock()
		}
	})
}

func TestSlowListingIsNotRenewedAtEveryLookup(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		w.delay = time.Second
		list := func() *Known { return w.nodes[0].ask(query(Listing, "", alice), Terms{Lease: w.delay / 2}) }
		if list() == nil || list() != nil {
			w.Error("the first lookup has no listing, or the second has one")
		}
		time.Sleep(10 * w.delay)
		if list() == nil {
			w.Error("the listing is never renewed")
		}
		w.wantTrips(2)
	})
}

func TestStuckRootIsPassedOver(t *testing.T) {
	inWorld(t, 4, func(w *world) {
		w.delay = 20 * time.Second
		time.AfterFunc(time.Second, func() { w.change(func() { w.delay = 0 }) })
		n := w.nodes[3]
		n.sees(hour)
		w.state.Store(1)
		time.Sleep(orphanLasts + hop)
		w.allSee(w.nodes[3:], hour, 1) // no news would come
		w.wantTrips(3)
		if n.ask(query(Listing, "", alice), hour) != nil {
			w.Error("it lists a directory for a second's use")
		}
		w.wantTrips(0)
	})
}
