package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
)

func init() { on(command.Status, status) }

func status(c *call) (err error) {
	if c.cluster {
		if c.replies, err = c.client.ClusterStatus(c.ctx); err != nil {
			return err
		}
		return show(c, sumUp(c.replies), printCluster)
	}
	ctx, cancel := context.WithTimeout(c.ctx, command.NodeTimeout)
	defer cancel()
	s, err := c.client.Status(ctx)
	if err != nil {
		return err
	}
	return show(c, s, printStatus)
}

func printStatus(t table, s *agent.Status) {
	t.row("Node", fmt.Sprintf("%s (version %s, worker %d, supervisor %d)", s.Name, s.Version, s.PID, s.SupervisorPID))
	probes := s.Probes
	if s.Discards.Lost > 0 {
		probes += fmt.Sprintf("; %s lost, and repaired", count(s.Discards.Lost, "update"))
	}
	t.row("Probes", probes)
	printFigures(t, s.Figures)
	t.row()
	t.row("MOUNT", "ORIGIN", "EXPORT", "CONSISTENCY")
	for _, m := range s.Mounts {
		mode := m.Consistency.String()
		if m.Unshared != "" {
			mode += "; not shared: " + m.Unshared
		}
		t.row(m.At, m.Origin, string(m.Export), mode)
	}
	t.row()
	if len(s.Waiting) > 0 {
		t.row("WAITING", "WHY")
		for _, w := range s.Waiting {
			t.row(w.At, w.Why)
		}
		t.row()
	}
	t.row("MEMBER", "ADDRESS", "STATE")
	for _, m := range s.Members {
		state := string(m.State)
		if m.Name == s.Name {
			state += ", this node"
		}
		if m.Zone != "" {
			state += ", in " + string(m.Zone)
		}
		if m.Avoided != "" {
			state += ", avoided as " + m.Avoided
		}
		t.row(string(m.Name), m.Address.String(), state)
	}
}

func printFigures(t table, f agent.Figures) {
	t.row("Cached", fmt.Sprintf("%s; %s, %d open", size(f.ResidentBytes), count(f.Inodes, "inode"), f.OpenFiles))
	fromDisk := ""
	if f.Disk != nil {
		printDisk(t, *f.Disk)
		fromDisk = size(f.Bytes.Disk) + " from disk, "
	}
	t.row("Fetched", fromDisk+fmt.Sprintf("%s from peers, %s from the server (%s spared)", size(f.Bytes.Peer), size(f.Bytes.Origin), percent(f.Spared, 1)))
	if m := f.Metadata; m.Cached+m.Peer+m.Origin > 0 {
		t.row("Metadata", fmt.Sprintf("%s from memory, %s from peers, %s from the server; %s kept",
			count(m.Cached, "answer"), humanize.Comma(int64(m.Peer)), humanize.Comma(int64(m.Origin)), size(m.Bytes)))
	}
	t.row("Served", size(f.Bytes.Served)+" to peers")
	t.row("Forwards", fmt.Sprintf("%d: %d wrong, %d timed out, %d refused as busy, %d corrupt",
		f.Forwards.Total, f.Forwards.Wrong, f.Forwards.Timeouts, f.Forwards.Busy, f.Forwards.Corrupt))
	t.row("Discards", fmt.Sprintf("%d blocks in %d batches", f.Discards.Blocks, f.Discards.Batches))
	if f.CallsInDoubt > 0 {
		t.row("In doubt", count(f.CallsInDoubt, "call")+" failed with EIO when a worker died")
	}
}

func printDisk(t table, d agent.Disk) {
	line := fmt.Sprintf("%s of %s used, for %s of files", size(d.UsedBytes), size(d.SizeBytes), size(d.FileBytes))
	if d.PinnedBytes > 0 {
		line += fmt.Sprintf(" (%s pinned)", size(d.PinnedBytes))
	}
	if d.Dir != "" {
		line += ", in " + d.Dir
	}
	t.row("Disk", line)
	t.row("", fmt.Sprintf("%s written, %s queued, %s dropped, %s evicted; %s reused from other files",
		size(d.WrittenBytes), size(d.QueuedBytes), size(d.DroppedBytes), size(d.EvictedBytes), size(d.ReusedBytes)))
	if d.DamagedChunks+d.Resets > 0 {
		t.row("", fmt.Sprintf("%s damaged; started empty %s", count(d.DamagedChunks, "chunk"), count(d.Resets, "time")))
	}
	if d.Fault != "" {
		t.row("", fmt.Sprintf("%s: %s", d.State, d.Fault))
	}
}

// diskCells are a node's room used and bytes fetched, if any node has a tier.
func (c clusterStatus) diskCells(used, fetched string) []string {
	if c.Disk == nil {
		return nil
	}
	return []string{used, fetched}
}

// clusterStatus has the sum under the same names as one node's status.
type clusterStatus struct {
	agent.Figures
	Nodes []nodeStatus `json:"nodes"`
}

type nodeStatus struct {
	Name  pagemesh.NodeName `json:"name"`
	Error string            `json:"error,omitempty"`
	*agent.Status
}

func sumUp(replies []agent.NodeReply) (c clusterStatus) {
	for _, r := range replies {
		c.Nodes = append(c.Nodes, nodeStatus{r.Name, r.Error, r.Status})
		if r.Status != nil {
			c.Add(r.Status.Figures)
		}
	}
	return c
}

// printMounts has a row for each way in which the nodes mount an export, so one that differs stands out.
func (c clusterStatus) printMounts(t table) {
	type mount struct{ at, export, mode string }
	nodes := map[mount][]pagemesh.NodeName{}
	for _, n := range c.Nodes {
		if n.Status == nil {
			continue
		}
		for _, m := range n.Mounts {
			if key := (mount{m.At, string(m.Export), m.Consistency.String()}); !slices.Contains(nodes[key], n.Name) {
				nodes[key] = append(nodes[key], n.Name)
			}
		}
	}
	t.row("MOUNT", "EXPORT", "CONSISTENCY", "ON")
	for _, m := range slices.SortedFunc(maps.Keys(nodes), func(a, b mount) int {
		return cmp.Or(cmp.Compare(a.export, b.export), cmp.Compare(a.at, b.at), cmp.Compare(a.mode, b.mode))
	}) {
		t.row(m.at, m.export, m.mode, nameFew(nodes[m]))
	}
}

func printCluster(t table, c clusterStatus) {
	t.row("Cluster", count(len(c.Nodes), "node"))
	printFigures(t, c.Figures)
	t.row()
	c.printMounts(t)
	t.row()
	row := func(name, cached string, disk []string, rest ...string) {
		t.row(slices.Concat([]string{name, cached}, disk, rest)...)
	}
	row("NODE", "CACHED", c.diskCells("ON DISK", "FROM DISK"), "FROM PEERS", "FROM SERVER", "SPARED", "SERVED", "WRONG", "VERSION", "PROBES")
	for _, n := range c.Nodes {
		if n.Status == nil {
			row(string(n.Name), "-", c.diskCells("-", "-"), "-", "-", "-", "-", "-", "-", n.Error)
			continue
		}
		used := "-"
		if n.Disk != nil && n.Disk.Fault != "" {
			used = string(n.Disk.State)
		} else if n.Disk != nil {
			used = size(n.Disk.UsedBytes)
		}
		row(string(n.Name), size(n.ResidentBytes), c.diskCells(used, size(n.Bytes.Disk)), size(n.Bytes.Peer), size(n.Bytes.Origin), percent(n.Spared, 1),
			size(n.Bytes.Served), fmt.Sprint(n.Forwards.Wrong), n.Version, n.Probes)
	}
}
