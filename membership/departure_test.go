package membership

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
)

func TestOnlyNodesWithoutAGoodbyeAreLost(t *testing.T) {
	c, late := &Cluster{}, &Cluster{}
	var nodes []pagemesh.Node
	for i := range uint64(3) {
		nodes = append(nodes, pagemesh.Node{Name: pagemesh.NodeName(fmt.Sprint("n", i)), Life: i})
		late.depart(nodes[i])
	}
	c.members = map[pagemesh.NodeName]Member{"n0": {Node: nodes[0]}}
	c.hear(goodbye(0).Message())
	for _, node := range nodes {
		c.depart(node)
	}
	c.hear(goodbye(1).Message())
	(&delegate{late}).MergeRemoteState((&delegate{c}).LocalState(true), true)
	for _, c := range []*Cluster{c, late} {
		if lost := c.Lost(); !slices.Equal(lost, []pagemesh.NodeName{"n2"}) {
			t.Errorf("%v are lost, want n2", lost)
		}
	}
	if c.failed["n2"] = (failure{2, time.Now().Add(-lostFor - time.Second)}); len(c.Lost()) > 0 {
		t.Error("a node is lost for ever")
	}
	for i := range uint64(2 * maxLost) {
		c.depart(pagemesh.Node{Name: pagemesh.NodeName(fmt.Sprint("m", i)), Life: 10 + i})
	}
	if len(c.Lost()) != maxLost {
		t.Errorf("%d nodes are lost", len(c.Lost()))
	}
}
