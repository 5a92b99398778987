package worker

import (
	"context"
	"fmt"
	"hash/maphash"
	"os"
	"runtime"
	"runtime/metrics"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/bpf"
	"github.com/pagemesh/pagemesh/internal/release"
)

// settleTimeout bounds the wait of status for the discards that its figures imply.
const settleTimeout = 250 * time.Millisecond

// status never touches an origin, so it answers while a server does not.
func (w *worker) status() *control.Status {
	s := &control.Status{
		Name: w.settings.Name, Version: release.Version(), Time: time.Now(), PID: os.Getpid(), SupervisorPID: w.supervisorPID, Probes: *w.probesNote.Load(),
		Members: []control.Member{}, Mounts: []control.Mount{}, Waiting: *w.waiting.Load(), Runtime: readRuntime(),
	}
	for _, m := range w.allMounts() {
		shown := control.Mount{Origin: m.Spec.Origin, At: m.Spec.At, Export: m.Export, Consistency: m.decide(m.Spec.At).Mode}
		if err := m.fs.Inodes.Top().FileSystem.Unshared(); err != nil {
			shown.Unshared = err.Error()
		}
		s.Mounts = append(s.Mounts, shown)
		inodes, opens := m.fs.Inodes.Len(), m.fs.Files.Len()
		s.Inodes, s.OpenFiles, s.CallsInDoubt = s.Inodes+inodes, s.OpenFiles+opens, s.CallsInDoubt+m.conn.InDoubt()
		if w.probes != nil {
			resident, _ := w.probes.ResidentBytes(bpf.Device(m.Device)) // 0 for a mount that is not followed
			s.ResidentBytes += resident
		}
	}
	if w.pump != nil {
		s.Discards.Lost = w.pump.Lost()
	}
	s.Discards.Batches, s.Discards.Blocks = w.outbox.Sent()
	s.Bytes.Origin, s.Bytes.Peer = w.fetcher.Bytes()
	for _, d := range w.disks {
		s.Disk = new(d.Stats())
		s.Bytes.Disk, s.Disk.ReusedBytes, s.Disk.ServedBytes = d.Bytes()
	}
	s.Bytes.Served, s.Spared = w.holder.Served(), s.Bytes.Spared()
	s.Latency = control.Latency{Coordinator: w.meter.Question.Read(), Disk: w.meter.Disk.Read(), Peer: w.meter.Peer.Read(), Origin: w.meter.Origin.Read()}
	s.Metadata.Cached, s.Metadata.Peer, s.Metadata.Origin, s.Metadata.Bytes = w.catalog.Counts()

	stats := w.mesh.Stats()
	s.Forwards = control.Forwards{Total: stats.Forwards, Wrong: stats.Wrong, Timeouts: stats.Timeouts, Busy: stats.Busy, Corrupt: stats.Corrupt}
	s.Directory.Blocks = stats.DirectoryBlocks
	for _, p := range stats.Peers {
		s.Members = append(s.Members, control.Member{
			Name: p.Name, State: control.Alive, Address: p.Gossip(),
			Coordinator: p.Coordinator, Zone: p.Zone, Avoided: string(p.Avoided),
		})
	}
	return s
}

// activity names files only if it may. Else each gets a number that says nothing about it.
func (w *worker) activity(named bool) *control.Activity {
	a := &control.Activity{Files: map[string]meter.Traffic{}, Peers: w.meter.Peers.Read()}
	for id, traffic := range w.meter.Files.Read() {
		name := fmt.Sprintf("file %08x", uint32(maphash.Comparable(anonymous, id)))
		if twins := w.store.Twins(id); named && len(twins) > 0 {
			if path, ok := inode.Of(twins[0]).Path(); ok {
				name = path
			}
		}
		a.Files[name] = traffic
	}
	return a
}

var anonymous = maphash.MakeSeed()

// sendDiscards makes sure that whoever sees resident_bytes fall finds the coordinators informed too.
func (w *worker) sendDiscards() {
	if w.pump == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
	defer cancel()
	w.pump.Drain(ctx)
	w.outbox.Flush(ctx)
}

func readRuntime() control.Runtime {
	samples := []metrics.Sample{{Name: "/sched/threads/total:threads"}, {Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(samples)
	return control.Runtime{
		Goroutines: runtime.NumGoroutine(),
		Threads:    int(samples[0].Value.Uint64()), HeapBytes: samples[1].Value.Uint64(),
	}
}

// countDescriptors is left to the status command: the worker has one for every open file of every job.
func countDescriptors() int {
	descriptors, _ := os.ReadDir("/proc/self/fd") // none if it cannot be read
	return len(descriptors)
}
