package metrics

import (
	"cmp"
	"strings"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/disk"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
)

// Kind is a metric's type.
type Kind string

const (
	counter   Kind = "counter"
	gauge     Kind = "gauge"
	histogram Kind = "histogram"
)

// Metric describes one of the agent's own metrics.
type Metric struct {
	Name    string
	Kind    Kind
	Labels  []string
	Help    string
	samples []sample
}

// All returns the agent's own metrics, with their values in a status. Go's and the process's usual ones come with them.
func All(s *control.Status) []Metric {
	d := cmp.Or(s.Disk, new(control.Disk)) // all 0 on a node without a disk tier
	return []Metric{
		{"pagemesh_build_info", gauge, []string{"version", "name"}, "Always 1.",
			[]sample{{value: 1, labels: []string{s.Version, string(s.Name)}}}},
		{"pagemesh_mounts", gauge, nil, "Mounts that are served.", one(len(s.Mounts))},
		{"pagemesh_mount_info", gauge, []string{"at", "consistency"}, "Always 1. The mode is that of the mount point; paths below it may have others.", mountModes(s)},
		{"pagemesh_members", gauge, nil, "Live members, this node included.", one(len(s.Members))},
		{"pagemesh_avoided_members", gauge, []string{"reason"}, "Members that this node avoids as silent, slow, stalled or corrupt.", avoided(s).samples()},
		{"pagemesh_probes_attached", gauge, nil, "1 if the probes work.", one(flag(s.Probes == control.ProbesAttached))},
		{"pagemesh_resident_bytes", gauge, nil, "Bytes in the page cache.", one(s.ResidentBytes)},
		{"pagemesh_fetched_bytes_total", counter, []string{"source"}, "Bytes of misses, from the origin, a peer or the disk.",
			by{"origin": s.Bytes.Origin, "peer": s.Bytes.Peer, "disk": s.Bytes.Disk}.samples()},
		{"pagemesh_metadata_answers_total", counter, []string{"source"}, "Questions about names, attributes and rights under lease and immutable, by who answered: cached, peer or origin.",
			by{"cached": s.Metadata.Cached, "peer": s.Metadata.Peer, "origin": s.Metadata.Origin}.samples()},
		{"pagemesh_metadata_bytes", gauge, nil, "Memory that the cached answers take.", one(s.Metadata.Bytes)},
		{"pagemesh_served_bytes_total", counter, nil, "Bytes sent to peers.", one(s.Bytes.Served)},
		{"pagemesh_call_seconds", histogram, []string{"to"}, "Time of a call to the disk, a coordinator, a peer or the origin.",
			[]sample{times("disk", s.Latency.Disk), times("coordinator", s.Latency.Coordinator), times("peer", s.Latency.Peer), times("origin", s.Latency.Origin)}},
		{"pagemesh_forwards_total", counter, nil, "Misses sent to a holder.", one(s.Forwards.Total)},
		{"pagemesh_failed_forwards_total", counter, []string{"cause"}, "Forwards that failed: wrong, timeout, busy or corrupt.",
			by{"wrong": s.Forwards.Wrong, "timeout": s.Forwards.Timeouts, "busy": s.Forwards.Busy, "corrupt": s.Forwards.Corrupt}.samples()},
		{"pagemesh_discard_batches_total", counter, nil, "Batches of discards sent.", one(s.Discards.Batches)},
		{"pagemesh_discarded_blocks_total", counter, nil, "Blocks in those batches.", one(s.Discards.Blocks)},
		{"pagemesh_lost_probe_updates_total", counter, nil, "Updates that the probes had no room for.", one(s.Discards.Lost)},
		{"pagemesh_directory_blocks", gauge, nil, "Blocks in this node's part of the directory.", one(s.Directory.Blocks)},
		{"pagemesh_calls_in_doubt_total", counter, nil, "Calls that failed with EIO because a worker died in them.", one(s.CallsInDoubt)},
		{"pagemesh_inodes", gauge, nil, "Inodes that the kernel knows.", one(s.Inodes)},
		{"pagemesh_open_files", gauge, nil, "Open files and directories.", one(s.OpenFiles)},
		{"pagemesh_disk_state", gauge, []string{"state"}, "1 for the disk tier's state: ready, read-only, stalled or off.", diskStates(d).samples()},
		{"pagemesh_disk_size_bytes", gauge, nil, "The most room that the disk tier may take.", one(d.SizeBytes)},
		{"pagemesh_disk_used_bytes", gauge, nil, "The room that its chunks and index take.", one(d.UsedBytes)},
		{"pagemesh_disk_file_bytes", gauge, nil, "Bytes of files that it holds, equal or not.", one(d.FileBytes)},
		{"pagemesh_disk_pinned_bytes", gauge, nil, "Bytes of those that are pinned.", one(d.PinnedBytes)},
		{"pagemesh_disk_queued_bytes", gauge, nil, "Bytes that wait to be stored.", one(d.QueuedBytes)},
		{"pagemesh_disk_written_bytes_total", counter, nil, "Bytes of new chunks.", one(d.WrittenBytes)},
		{"pagemesh_disk_dropped_bytes_total", counter, nil, "Bytes not stored because the disk was behind or failed, or the file changed.", one(d.DroppedBytes)},
		{"pagemesh_disk_declined_bytes_total", counter, nil, "Bytes not stored because all that was there had a better claim.", one(d.DeclinedBytes)},
		{"pagemesh_disk_evicted_bytes_total", counter, nil, "Bytes of files evicted for room.", one(d.EvictedBytes)},
		{"pagemesh_disk_reused_bytes_total", counter, nil, "Bytes of misses filled from other files' chunks, by a holder's recipe.", one(d.ReusedBytes)},
		{"pagemesh_disk_served_bytes_total", counter, nil, "Bytes read from the disk for peers.", one(d.ServedBytes)},
		{"pagemesh_disk_damaged_chunks_total", counter, nil, "Chunks that failed their check.", one(d.DamagedChunks)},
		{"pagemesh_disk_resets_total", counter, nil, "Times that the tier started empty, after damage to its index or a deletion.", one(d.Resets)},
	}
}

// sample is one value of a metric. That of a histogram is in times.
type sample struct {
	labels []string
	value  float64
	times  meter.Latency
}

func one[T int | int64 | uint64](value T) []sample { return []sample{{value: float64(value)}} }

func times(label string, l meter.Latency) sample { return sample{labels: []string{label}, times: l} }

// by has a metric's values by its one label.
type by map[string]uint64

func (b by) samples() (all []sample) {
	for label, value := range b {
		all = append(all, sample{labels: []string{label}, value: float64(value)})
	}
	return all
}

func flag(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

func mountModes(s *control.Status) (all []sample) {
	// An uncovered mount is served until its last user leaves, and two equal samples would fail the scrape.
	modes := map[string]string{}
	for _, m := range s.Mounts {
		modes[strings.ToValidUTF8(m.At, "\ufffd")] = m.Consistency.String()
	}
	for at, mode := range modes {
		all = append(all, sample{labels: []string{at, mode}, value: 1})
	}
	return all
}

func avoided(s *control.Status) by {
	counts := by{"silent": 0, "slow": 0, "stalled": 0, "corrupt": 0}
	for _, m := range s.Members {
		if m.Avoided != "" {
			counts[m.Avoided]++
		}
	}
	return counts
}

func diskStates(d *control.Disk) by {
	states := by{}
	for _, state := range []disk.State{disk.Ready, disk.ReadOnly, disk.Stalled, disk.Off} {
		states[string(state)] = flag(state == d.State)
	}
	return states
}
