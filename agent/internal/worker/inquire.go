package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/bpf"
)

const (
	// surveyStripes is how many surveys fit one errand's reply, whatever they hold.
	surveyStripes = 16
	// loadBlocks are in flight at once, about as in a streamed read.
	loadBlocks = 8
)

// locate asks the coordinators who holds some stripes.
func (w *worker) locate(ctx context.Context, opened []control.OpenStripe, uid uint32) ([]control.Whereabouts, error) {
	if len(opened) > control.MaxStripes {
		return nil, fmt.Errorf("a request names %d stripes; the limit is %d", len(opened), control.MaxStripes)
	}
	stripes, byOwner := make([]control.FileStripe, len(opened)), map[pagemesh.Node][]int{}
	found := make([]control.Whereabouts, len(opened))
	for i, o := range opened {
		m := w.mountOn(bpf.Device(o.Device))
		if m == nil {
			return nil, errors.New("a file is on another agent's mount; name that agent's --run-dir")
		}
		// A file that has been replaced since it was opened has no holders worth naming.
		if file, version, ok := m.fs.Opened(o.Inode, uid); ok {
			stripes[i] = control.FileStripe{File: file, Version: version, Stripe: o.Stripe, Apart: w.settings.Name}
			found[i].Here = m.residentIn(o, stripes[i])
			if owner, ok := w.mesh.Owner(file, o.Stripe); ok {
				byOwner[owner] = append(byOwner[owner], i)
			}
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxErrands)
	for owner, all := range byOwner {
		for part := range slices.Chunk(all, surveyStripes) {
			group.Go(func() error {
				r := control.Request{Command: control.Survey}
				for _, i := range part {
					r.Stripes = append(r.Stripes, stripes[i])
				}
				message, err := json.Marshal(r)
				if err != nil {
					return err
				}
				reply := w.send(ctx, owner, message)
				if len(reply.Surveys) != len(part) {
					return fmt.Errorf("cannot ask the coordinator %s: %s; see pagemesh doctor", owner.Name, reply.Error)
				}
				for at, i := range part {
					found[i].Survey = reply.Surveys[at]
				}
				return nil
			})
		}
	}
	return found, group.Wait()
}

// residentIn knows, without probes, only of the pages that were fetched and could be shared.
func (m *served) residentIn(o control.OpenStripe, s control.FileStripe) (here []pagemesh.Extent) {
	file := m.worker.store.Find(s.File)
	for i := range pagemesh.Block(pagemesh.StripeBlocks) {
		e := pagemesh.Extent{Block: pagemesh.Block(o.Stripe)*pagemesh.StripeBlocks + i}
		switch {
		case uint64(e.Block) >= uint64(s.Version.Blocks()):
		case m.worker.probes != nil:
			e.Pages = m.resident(o.Inode, e.Block)
		case file != nil:
			e.Pages = file.Holds(s.Version, e.Block)
		}
		if e.Pages != 0 {
			here = append(here, e)
		}
	}
	return here
}

func (w *worker) ping(ctx context.Context, t control.Trial) (*control.Echo, error) {
	if err := t.Check(); err != nil {
		return nil, err
	}
	nodes, strangers := w.findNodes([]pagemesh.NodeName{t.Node})
	if len(strangers) > 0 {
		return nil, errors.New(strangers[0].Error)
	}
	node := nodes[0]
	// The first pays for the handshake, and is not timed.
	if err := w.mesh.Ping(ctx, node, false); err != nil {
		return nil, fmt.Errorf("cannot reach %s at %s: %w; check that no firewall drops UDP to that port", node.Name, node.Addr, err)
	}
	echo := &control.Echo{Node: node.Name, Sent: t.Pings, Seconds: []float64{}}
	for range t.Pings {
		if start := time.Now(); w.mesh.Ping(ctx, node, false) == nil {
			echo.Seconds = append(echo.Seconds, time.Since(start).Seconds())
		}
	}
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
				if err := w.mesh.Ping(ctx, node, true); err != nil {
					return fmt.Errorf("%s answers pings, but sends no data: %w; check that the MTU is the same all the way", node.Name, err)
				}
				blocks.Add(1)
			}
			return nil
		})
	}
	err := group.Wait()
	echo.BytesPerSecond = float64(blocks.Load()*pagemesh.BlockSize) / time.Since(start).Seconds()
	return echo, err
}
