package tests

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/workload"
)

func TestJoinMayNameItselfAndNodesThatAreDown(t *testing.T) {
	if ranAside(t) {
		return
	}
	c := newLab(t, lab.Options{Nodes: 3})
	early, late, never := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	must(t, never.Drop(network.Cut(early.Host)))
	early.Agent.Join = []string{early.Addr.String(), never.Addr.String(), late.Addr.String()}
	must(t, early.Agent.Start())
	c.read(c.put(mb), early)

	// The late node knows of nobody else, so only the early one's persistence can unite them.
	late.Agent.Join = []string{late.Addr.String()}
	must(t, late.Agent.Start())
	must(t, lab.AwaitCluster(c.Nodes[:2]))
	c.awaitSharing(early, late)
}

// awaitAddress returns once an observer knows a member as alive at an address.
func (c cluster) awaitAddress(observer *lab.Node, name string, addr netip.Addr) {
	c.t.Helper()
	c.await(observer, func(s lab.Status) error {
		for _, m := range s.Members {
			if host, _, _ := strings.Cut(m.Address, ":"); m.Name == name && m.State == "alive" && host == addr.String() {
				return nil
			}
		}
		return fmt.Errorf("%s is not alive at %v: %+v", name, addr, s.Members)
	})
}

func TestAddressFollowsTheRouteToJoin(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	for i, n := range c.Nodes {
		must(t, n.AddDeadEnd(netip.AddrFrom4([4]byte{10, 9, byte(i), 1})))
	}
	must(t, lab.StartAgents(c.Nodes))
	for _, n := range c.Nodes {
		c.awaitAddress(c.Nodes[0], n.Name, n.Addr)
	}
	c.awaitSharing(c.Nodes...)
}

func TestNodesMayListenOnDifferentPorts(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	for i, n := range c.Nodes {
		n.Agent.Flags = append(n.Agent.Flags, "--listen", fmt.Sprintf("%v:%d", n.Addr, 8000+10*i))
		n.Agent.Join = []string{c.Nodes[0].Addr.String() + ":8000"}
	}
	must(t, lab.StartAgents(c.Nodes))
	c.awaitSharing(c.Nodes...)
}

// startWithCoordinators starts the agents. Only the first few take the coordinator's role.
func (c cluster) startWithCoordinators(count int) {
	c.t.Helper()
	for _, n := range c.Nodes[count:] {
		n.Agent.Flags = append(n.Agent.Flags, "--coordinator=false")
	}
	must(c.t, lab.StartAgents(c.Nodes))
}

func TestOnlyCoordinatorsKeepTheDirectory(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	c.startWithCoordinators(1)
	f := c.put(320 * block) // five stripes
	c.read(f, c.Nodes[1])
	c.readFromPeers(f, c.Nodes[2])
	must(t, errors.Join(
		is("the coordinator's blocks", c.total(c.Nodes[:1], directoryBlocks), 320),
		is("the others' blocks", c.total(c.Nodes[1:], directoryBlocks), 0),
	))
}

func TestClusterWithoutCoordinatorsReadsTheOrigin(t *testing.T) {
	c := newCluster(t, 2, "--coordinator=false")
	c.read(c.put(4*mb), c.Nodes...)
}

func TestPartitionHeals(t *testing.T) {
	if ranAside(t) {
		return
	}
	need(t, "nft")
	c := newCluster(t, 4)
	left, right := c.Nodes[:2], c.Nodes[2:]
	must(t, lab.Each(left, func(n *lab.Node) error { return n.Drop(network.Cut(lab.Hosts(right...)...)) }))
	start := time.Now()
	c.read(c.put(4*mb), c.Nodes...)
	must(t, errors.Join(lab.AwaitCluster(left), lab.AwaitCluster(right)))
	t.Logf("the sides gave each other up after %v", time.Since(start))
	c.awaitSharing(right...)

	must(t, lab.Each(left, func(n *lab.Node) error { return n.Heal() }))
	start = time.Now()
	must(t, lab.AwaitCluster(c.Nodes))
	t.Logf("one cluster again after %v", time.Since(start))
	c.awaitSharing(c.Nodes...)
}

func TestNodeReturnsAtANewAddress(t *testing.T) {
	if ranAside(t) {
		return
	}
	c := newCluster(t, 3)
	mover, moved := c.Nodes[2], netip.AddrFrom4([4]byte{10, 0, 2, 3})
	c.awaitSharing(mover, c.Nodes[0])
	must(t, errors.Join(mover.Agent.Crash(), mover.AddAddress(moved)))

	mover.Agent.Flags = append(mover.Agent.Flags, "--listen", moved.String())
	must(t, mover.Agent.Start())
	for _, n := range c.Nodes {
		c.awaitAddress(n, mover.Name, moved)
	}
	c.awaitSharing(mover, c.Nodes[0], c.Nodes[1])
}

func TestBusyCoresDoNotMakeMembersFlap(t *testing.T) {
	const watch = 10 * time.Second // several rounds of the failure detector
	c := newCluster(t, 4)
	for _, n := range c.Nodes {
		c.start(n, workload.Burner(runtime.NumCPU()))
	}
	for start := time.Now(); time.Since(start) < watch; {
		for _, n := range c.Nodes {
			must(t, is("members that "+n.Name+" sees alive", len(c.status(n).Alive()), len(c.Nodes)))
		}
	}
}
