package worker

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/bpf"
	"github.com/pagemesh/pagemesh/membership"
)

// settleTimeout bounds the wait of status for the discards that its figures imply.
const settleTimeout = 250 * time.Millisecond

func (w *worker) answer(r control.Request, _ uint32) (control.Reply, error) {
	if r.Command != control.ShowStatus {
		return control.Reply{}, fmt.Errorf("the running agent does not know the command %q; upgrade it with pagemesh restart", r.Command)
	}
	return control.Reply{Status: w.status()}, nil
}

// status never touches an origin, so it answers while a server does not.
func (w *worker) status() *control.Status {
	s := &control.Status{
		Name: w.settings.Name, PID: os.Getpid(), SupervisorPID: w.supervisorPID, Probes: *w.probesNote.Load(),
		Members: []control.Member{}, Mounts: []control.Mount{}, Runtime: readRuntime(),
	}
	for _, m := range w.allMounts() {
		s.Mounts = append(s.Mounts, control.Mount{Origin: m.Spec.Origin, At: m.Spec.At, Export: m.Export})
		inodes, opens := m.fs.Counts()
		s.Inodes, s.OpenFiles, s.CallsInDoubt = s.Inodes+inodes, s.OpenFiles+opens, s.CallsInDoubt+m.conduit.InDoubt()
		if w.probes != nil {
			resident, _ := w.probes.ResidentBytes(bpf.Device(m.Device)) // 0 for a mount that is not followed
			s.ResidentBytes += resident
		}
	}
	if w.pump != nil {
		w.sendDiscards()
		s.Discards.Lost = w.pump.Lost()
	}
	s.Discards.Batches, s.Discards.Blocks = w.outbox.Sent()
	s.Bytes.Origin, s.Bytes.Peer = w.fetcher.Bytes()
	s.Bytes.Served = w.holder.Served()

	stats := w.mesh.Stats()
	s.Forwards = control.Forwards{Total: stats.Forwards, Wrong: stats.Wrong, Timeouts: stats.Timeouts, Busy: stats.Busy, Corrupt: stats.Corrupt}
	s.Directory.Blocks = stats.DirectoryBlocks
	for _, p := range stats.Peers {
		s.Members = append(s.Members, control.Member{
			Name: p.Name, State: control.Alive, Address: membership.Member{Node: p.Node}.Gossip(),
			Coordinator: p.Coordinator, Avoided: string(p.Avoided),
		})
	}
	return s
}

// sendDiscards makes sure that whoever sees resident_bytes fall finds the coordinators informed too.
func (w *worker) sendDiscards() {
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	defer cancel()
	w.pump.Drain(ctx)
	w.outbox.Flush(ctx)
}

func readRuntime() control.Runtime {
	samples := []metrics.Sample{{Name: "/sched/threads/total:threads"}, {Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(samples)
	descriptors, _ := os.ReadDir("/proc/self/fd") // none if it cannot be read
	return control.Runtime{
		Goroutines: runtime.NumGoroutine(), Descriptors: len(descriptors),
		Threads: int(samples[0].Value.Uint64()), HeapBytes: samples[1].Value.Uint64(),
	}
}
