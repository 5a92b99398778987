package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/bpf"
)

// surveyStripes is how many surveys fit one node's reply, whatever they hold.
const surveyStripes = 16

func checkStripes(opened []control.OpenStripe) error {
	if len(opened) > control.MaxStripes {
		return fmt.Errorf("a request names %d stripes; the limit is %d", len(opened), control.MaxStripes)
	}
	return nil
}

// locate asks the coordinators who holds some stripes.
func (w *worker) locate(ctx context.Context, opened []control.OpenStripe, uid uint32) ([]control.Whereabouts, error) {
	if err := checkStripes(opened); err != nil {
		return nil, err
	}
	stripes, byOwner := make([]control.FileStripe, len(opened)), map[pagemesh.Node][]int{}
	found := make([]control.Whereabouts, len(opened))
	for i, o := range opened {
		m := w.mountOn(bpf.Device(o.Device))
		if m == nil {
			return nil, errors.New("a file is on another agent's mount; name that agent's --run-dir")
		}
		// A file that has been replaced since it was opened has no holders worth naming.
		if k, ok := w.keyOf(o, uid); ok {
			stripes[i] = control.FileStripe{File: k.File, Version: k.Version, Stripe: o.Stripe, Apart: w.settings.Name}
			found[i].Here = m.residentIn(o, k)
			found[i].OnDisk = w.onDisk(k)
			for _, owner := range w.mesh.Owners(k.File, o.Stripe) {
				byOwner[owner] = append(byOwner[owner], i)
			}
		}
	}
	var merging sync.Mutex // guards found: with zones, several coordinators know of a stripe
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxCalls)
	for owner, all := range byOwner {
		for part := range slices.Chunk(all, surveyStripes) {
			group.Go(func() error {
				r := control.Request{Command: control.Survey}
				for _, i := range part {
					r.Stripes = append(r.Stripes, stripes[i])
				}
				reply := w.send(ctx, owner, r)
				if len(reply.Surveys) != len(part) {
					return fmt.Errorf("cannot ask the coordinator %s: %s; see pagemesh doctor", owner.Name, reply.Error)
				}
				merging.Lock()
				defer merging.Unlock()
				for at, i := range part {
					found[i].Survey = found[i].Merge(reply.Surveys[at])
				}
				return nil
			})
		}
	}
	return found, group.Wait()
}

// residentIn knows, without probes, only of the pages that were fetched and could be shared.
func (m *served) residentIn(o control.OpenStripe, s disk.Key) (here []pagemesh.Extent) {
	file := m.worker.store.Find(s.Identity())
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
