package membership

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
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
	c.failed["n2"] = failure{2, time.Now().Add(-lostFor - time.Second)}
	if len(c.Lost()) > 0 {
		t.Error("a node is lost for ever")
	}
	for i := range uint64(2 * maxLost) {
		c.depart(pagemesh.Node{Name: pagemesh.NodeName(fmt.Sprint("m", i)), Life: 10 + i})
	}
	if len(c.Lost()) != maxLost {
		t.Errorf("%d nodes are lost", len(c.Lost()))
	}
}

func FuzzGoodbyes(f *testing.F) {
	f.Add(goodbye(7).Message())
	f.Add(slices.Concat(goodbye(8).Message(), goodbye(8).Message(), []byte{0}))
	f.Fuzz(func(t *testing.T, message []byte) {
		defer allocs.Limit(t, len(message), 0)()
		c := &Cluster{members: map[pagemesh.NodeName]Member{"n1": {Node: pagemesh.Node{Name: "n1", Life: 7}}}}
		c.depart(pagemesh.Node{Name: "n2", Life: 8})
		if news := c.hear(message); len(news) > 2 || len(c.hear(message)) > 0 || (len(c.Lost()) == 0) != slices.Contains(news, 8) {
			t.Errorf("the news is %v, and %v are lost", news, c.Lost())
		}
	})
}
