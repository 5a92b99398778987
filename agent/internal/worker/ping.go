package worker

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
)

// loadBlocks are in flight at once, about as in a streamed read.
const loadBlocks = 8

func (w *worker) ping(ctx context.Context, t control.Trial) (*control.Echo, error) {
	if err := t.Check(); err != nil {
		return nil, err
	}
	nodes, unknown := w.findNodes([]pagemesh.NodeName{t.Node})
	if len(unknown) > 0 {
		return nil, errors.New(unknown[0].Error)
	}
	node := nodes[0]
	endpoint, err := w.mesh.Endpoint()
	if err != nil {
		return nil, err
	}
	// The first pays for the handshake, and is not timed.
	if err := endpoint.Ping(ctx, node); err != nil {
		return nil, fmt.Errorf("cannot reach %s at %s: %w; check that no firewall drops UDP to that port", node.Name, node.Addr, err)
	}
	echo := &control.Echo{Node: node.Name, Sent: t.Pings, Seconds: []float64{}}
	for range t.Pings {
		if start := time.Now(); endpoint.Ping(ctx, node) == nil {
			echo.Seconds = append(echo.Seconds, time.Since(start).Seconds())
		}
	}
	route, err := endpoint.Route(ctx, node)
	if err != nil {
		return nil, fmt.Errorf("cannot try the lane to %s: %w; try again", node.Name, err)
	}
	echo.Lane, echo.LaneNote, echo.LaneCure = string(route.Lane), route.Note, route.Cure
	if t.Load == 0 {
		return echo, nil
	}
	var (
		group  errgroup.Group
		blocks atomic.Int64
		start  = time.Now()
	)
	for range loadBlocks {
		group.Go(func() error {
			for first := true; first || time.Since(start) < t.Load; first = false {
				if err := endpoint.Ballast(ctx, node); err != nil {
					return fmt.Errorf("%s answers pings, but sends no data: %w; check that the MTU is the same all the way", node.Name, err)
				}
				blocks.Add(1)
			}
			return nil
		})
	}
	err = group.Wait()
	echo.BytesPerSecond = float64(blocks.Load()*pagemesh.BlockSize) / time.Since(start).Seconds()
	return echo, err
}
