package tests

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

func TestPagesAreSharedWithASmallMTU(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	for _, h := range append(lab.Hosts(c.Nodes...), c.Server.Host) {
		must(t, h.SetMTU(1280))
	}
	must(t, lab.StartAgents(c.Nodes))
	c.awaitSharing(c.Nodes...)
}

func TestPagesAreSharedWithoutUDPOffload(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	must(t, lab.Each(c.Nodes, (*lab.Node).BreakOffload))
	must(t, lab.StartAgents(c.Nodes))
	c.awaitSharing(c.Nodes...)
}

func TestSmallSocketBuffersAreNamed(t *testing.T) {
	need(t, "setpriv")
	c := newLab(t, lab.Options{Nodes: 2})
	// The limit is the whole machine's, so the test leaves it alone, and takes away the right to exceed it.
	wrapper := filepath.Join(c.Dir, "unprivileged")
	replace(t, wrapper, fmt.Sprintf("#!/bin/sh\nexec setpriv --bounding-set -net_admin %s \"$@\"\n", c.Nodes[0].Agent.Binary), 0o755)
	for _, n := range c.Nodes {
		n.Agent.Binary = wrapper
	}
	must(t, lab.StartAgents(c.Nodes))
	c.awaitSharing(c.Nodes...)

	const wanted = 7 << 20 // by quic-go
	limit, err := strconv.Atoi(strings.TrimSpace(readText(t, "/proc/sys/net/core/rmem_max")))
	must(t, err)
	if 2*limit < wanted {
		c.awaitLog(c.Nodes[0], "buffer", "rmem_max")
	}
}

func TestFirewallThatDropsUDPIsNamed(t *testing.T) {
	need(t, "nft")
	c := newLab(t, lab.Options{Nodes: 2})
	holder, reader := c.Nodes[0], c.Nodes[1]
	must(t, reader.Drop(network.Loss{With: lab.Hosts(holder), Percent: 100, UDPOnly: true}))
	c.startWithCoordinators(1)

	f := c.put(8 * mb)
	c.read(f, holder)
	c.read(f, reader)
	c.awaitLog(reader, "UDP", "firewall")
}
