package worker

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/mount"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// kernelAsksAgain is how long the kernel may go on using what the catalog has forgotten.
	kernelAsksAgain = mount.SharedTimeout + 50*time.Millisecond
	resendEvery     = time.Second
	// Missed refreshes are kept for resendFor, and for at most maxBacklog nodes.
	resendFor  = 24 * time.Hour
	maxBacklog = 1 << 14
)

// backlog has the nodes that have missed a refresh that started here. Most catch up
// unaided. Not so those of an earlier release, and those that were cut off together.
type backlog struct {
	mu     sync.Mutex // guards the rest; nothing is called under it
	missed map[pagemesh.NodeName]missedRange
	// resending says that a goroutine runs resend.
	resending bool
}

type missedRange struct {
	first, last catalog.Serial
	at          time.Time
}

// recordRefresh is done on nodes without the export too: others compare their history with it.
func (w *worker) recordRefresh(export pagemesh.Export, below string, serial catalog.Serial) {
	if serial == 0 {
		serial = catalog.GuessSerial(export, below)
	}
	w.catalog.Record(catalog.Refresh{Serial: serial, Export: export, Path: below})
}

// finishRefresh adds a failure for each node that some member has lost, and sees to all that were missed.
func (w *worker) finishRefresh(serial catalog.Serial, replies []control.NodeReply) []control.NodeReply {
	lost := map[pagemesh.NodeName]bool{}
	for i, r := range replies {
		for _, name := range r.Lost {
			lost[name] = true
		}
		replies[i].Lost = nil
	}
	for _, r := range replies {
		delete(lost, r.Name)
	}
	for _, name := range slices.Sorted(maps.Keys(lost)) {
		replies = append(replies, control.NodeReply{Name: name, Reply: control.Reply{Error: "it has dropped out of the cluster without leaving it"}})
	}
	missed := false
	for _, r := range replies {
		if r.Error != "" {
			missed = true
			w.noteMissed(r.Name, serial)
		}
	}
	if missed {
		time.Sleep(catalog.TrustFor + kernelAsksAgain)
	}
	return replies
}

func (w *worker) noteMissed(name pagemesh.NodeName, serial catalog.Serial) {
	d := &w.backlog
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.resending {
		d.missed, d.resending = map[pagemesh.NodeName]missedRange{}, true
		go w.resend(w.member)
	}
	if old, known := d.missed[name]; known {
		d.missed[name] = missedRange{min(old.first, serial), max(old.last, serial), time.Now()}
	} else if len(d.missed) < maxBacklog {
		d.missed[name] = missedRange{serial, serial, time.Now()}
	}
}

// resend runs until the backlog is empty.
func (w *worker) resend(ctx context.Context) {
	for d := &w.backlog; !wait.For(ctx.Done(), resendEvery); {
		d.mu.Lock()
		maps.DeleteFunc(d.missed, func(_ pagemesh.NodeName, old missedRange) bool { return time.Since(old.at) > resendFor })
		missed := maps.Clone(d.missed)
		d.resending = len(missed) > 0
		d.mu.Unlock()
		if len(missed) == 0 {
			return
		}
		members, _ := w.findNodes(nil)
		back := slices.DeleteFunc(members, func(n pagemesh.Node) bool { return missed[n.Name].at.IsZero() })
		forEach(back, func(_ int, n pagemesh.Node) { w.resendTo(ctx, n, missed[n.Name]) })
	}
}

func (w *worker) resendTo(ctx context.Context, to pagemesh.Node, due missedRange) {
	for _, r := range w.catalog.Since(due.first) {
		if r.Serial > due.last {
			break
		}
		request := control.PolicyRequest{Action: control.Refresh, Export: r.Export, Path: control.Path(r.Path), Serial: uint64(r.Serial)}
		if w.send(ctx, to, control.Request{Command: control.Policy, Policy: &request}).Error != "" {
			return
		}
	}
	w.log.Info("a node has got the refreshes that it had missed", "node", to.Name)
	w.backlog.mu.Lock()
	defer w.backlog.mu.Unlock()
	if w.backlog.missed[to.Name] == due {
		delete(w.backlog.missed, to.Name)
	}
}
