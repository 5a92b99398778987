package catalog

import (
	"context"
	"errors"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/transport"
)

const (
	// A node is passed over for skipFor if it lacks the export, or its origin does not answer.
	skipFor    = 30 * time.Second
	maxSkipped = 256
	// recheckAhead is how long before that ends a node is asked whether it still lacks the export.
	recheckAhead = 5 * time.Second
)

type skipped struct {
	export pagemesh.Export
	node   pagemesh.Node
	// stuck says that the node has the export, and so keeps its place in the trees.
	stuck bool
}

// way is Cluster.Way for the nodes that have the export, as far as is known.
func (c *Catalog) way(export pagemesh.Export, dir pagemesh.File) (rank int, up []pagemesh.Node) {
	var skip []pagemesh.NodeName
	c.mu.Lock()
	for s, until := range c.skippedUntil {
		if until < c.now() {
			delete(c.skippedUntil, s)
		} else if s.export == export && !s.stuck {
			skip = append(skip, s.node.Name)
		}
	}
	c.mu.Unlock()
	return c.cluster.Way(dir, skip)
}

// call remembers a node that cannot help.
func (c *Catalog) call(ctx context.Context, to pagemesh.Node, export pagemesh.Export, r request) ([]byte, error) {
	message, err := encoder.Marshal(r)
	if err != nil {
		return nil, err
	} else if len(message) > transport.MaxFrame/2 {
		return nil, errCrowded // a user with tens of thousands of groups
	}
	result, err := c.cluster.Call(ctx, to, message)
	if refusal, refused := errors.AsType[transport.Refusal](err); refused {
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.skippedUntil) < maxSkipped {
			c.skippedUntil[skipped{export, to, refusal != transport.Unsupported}] = c.now() + cache.Stamp(skipFor)
		}
	}
	return result, err
}

func (c *Catalog) stuck(export pagemesh.Export, node pagemesh.Node) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.skippedUntil[skipped{export, node, true}] > c.now()
}

// toRecheck returns the nodes that would soon be back in the trees, and keeps them out.
// Once one has the export, the news goes to it, so what its deputy has said must lapse.
func (c *Catalog) toRecheck() (due []skipped) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for s, until := range c.skippedUntil {
		if !s.stuck && until-c.now() < cache.Stamp(recheckAhead) {
			due, c.skippedUntil[s] = append(due, s), c.now()+cache.Stamp(skipFor)
		}
	}
	return due
}

// recheck sends news of nothing, which a node without the export refuses.
func (c *Catalog) recheck(ctx context.Context, s skipped) {
	if c.cluster.Alive(s.node) {
		if _, err := c.call(ctx, s.node, s.export, request{Notice: &notice{Export: s.export}}); errors.Is(err, transport.Unsupported) {
			return
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.skippedUntil, s)
	c.unswept = true
}
