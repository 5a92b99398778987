package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
)

const (
	busiestShown  = 8
	leastInterval = 100 * time.Millisecond
	clearScreen   = "\x1b[H\x1b[2J"
)

func init() { onTyped(command.Top, top) }

func top(c *call, frames command.Frames) error {
	if frames.Interval < leastInterval {
		return misuse(errors.New("--interval must be at least " + leastInterval.String()))
	}
	before, err := takeSample(c.ctx, c.client)
	ticks := time.Tick(frames.Interval)
	for shown := uint(0); err == nil && (frames.Count == 0 || shown < frames.Count); shown++ {
		<-ticks
		var now sample
		if now, err = takeSample(c.ctx, c.client); err == nil {
			err = now.since(before).print(c.OutOrStdout(), c.json)
		}
		before = now
	}
	return err
}

type sample struct {
	*agent.Status
	*agent.Activity
	taken time.Time
}

func takeSample(ctx context.Context, client agent.Client) (s sample, err error) {
	ctx, cancel := context.WithTimeout(ctx, command.NodeTimeout)
	defer cancel()
	s.Status, s.Activity, err = client.Activity(ctx)
	s.taken = time.Now()
	return s, err
}

// frame is one interval. Its figures are a second's worth, unless their names say otherwise.
type frame struct {
	Name          string    `json:"name"`
	Time          time.Time `json:"time"`
	Seconds       float64   `json:"seconds"`
	Members       int       `json:"members"`
	ResidentBytes uint64    `json:"resident_bytes"`
	// Disk is absent without a disk tier.
	Disk        *diskStage `json:"disk,omitempty"`
	Coordinator stage      `json:"coordinator"`
	Peer        stage      `json:"peer"`
	Origin      stage      `json:"origin"`
	Served      float64    `json:"served_bytes"`
	Forwards    float64    `json:"forwards"`
	Wrong       float64    `json:"wrong_forwards"`
	Failed      float64    `json:"other_failed_forwards"`
	Discards    float64    `json:"discarded_blocks"`
	Files       []busy     `json:"files"`
	Peers       []busy     `json:"peers"`
}

type stage struct {
	Bytes       float64 `json:"bytes"`
	Calls       float64 `json:"calls"`
	MeanSeconds float64 `json:"mean_seconds"`
}

type diskStage struct {
	stage
	UsedBytes int64   `json:"used_bytes"`
	Written   float64 `json:"written_bytes"`
	Dropped   float64 `json:"dropped_bytes"`
	Evicted   float64 `json:"evicted_bytes"`
}

type busy struct {
	Name    string  `json:"name"`
	Fetched float64 `json:"fetched_bytes"`
	Served  float64 `json:"served_bytes"`
}

// period turns counters into rates.
type period float64

// rate takes a counter that has fallen to have started again.
func (p period) rate(now, before uint64) float64 {
	if now >= before {
		now -= before
	}
	return float64(now) / float64(p)
}

func (p period) stage(now, before agent.Latency, bytes float64) stage {
	return stage{bytes, p.rate(now.Count, before.Count), (now.Seconds - before.Seconds) / float64(max(1, now.Count-before.Count))}
}

func (p period) disk(now, before sample) *diskStage {
	if now.Disk == nil {
		return nil
	}
	d, old := now.Disk, cmp.Or(before.Disk, new(agent.Disk))
	return &diskStage{
		p.stage(now.Latency.Disk, before.Latency.Disk, p.rate(now.Bytes.Disk, before.Bytes.Disk)), d.UsedBytes,
		p.rate(d.WrittenBytes, old.WrittenBytes), p.rate(d.DroppedBytes, old.DroppedBytes), p.rate(d.EvictedBytes, old.EvictedBytes),
	}
}

func busiest[K ~string](p period, now, before map[K]agent.Traffic) []busy {
	all := []busy{}
	for name, t := range now {
		if t != before[name] {
			all = append(all, busy{string(name), p.rate(t.Fetched, before[name].Fetched), p.rate(t.Served, before[name].Served)})
		}
	}
	slices.SortFunc(all, func(a, b busy) int {
		return cmp.Or(cmp.Compare(b.Fetched+b.Served, a.Fetched+a.Served), cmp.Compare(a.Name, b.Name))
	})
	return all[:min(len(all), busiestShown)]
}

func (s sample) since(old sample) frame {
	p := period(s.taken.Sub(old.taken).Seconds())
	if s.PID != old.PID { // a new worker counts from 0
		old.Status, old.Activity = new(agent.Status), new(agent.Activity)
	}
	failed := func(s sample) uint64 { return s.Forwards.Timeouts + s.Forwards.Busy + s.Forwards.Corrupt }
	return frame{
		Name: string(s.Name), Time: s.Time, Seconds: float64(p), Members: len(s.Members), ResidentBytes: s.ResidentBytes,
		Disk:        p.disk(s, old),
		Coordinator: p.stage(s.Latency.Coordinator, old.Latency.Coordinator, 0),
		Peer:        p.stage(s.Latency.Peer, old.Latency.Peer, p.rate(s.Bytes.Peer, old.Bytes.Peer)),
		Origin:      p.stage(s.Latency.Origin, old.Latency.Origin, p.rate(s.Bytes.Origin, old.Bytes.Origin)),
		Served:      p.rate(s.Bytes.Served, old.Bytes.Served),
		Forwards:    p.rate(s.Forwards.Total, old.Forwards.Total),
		Wrong:       p.rate(s.Forwards.Wrong, old.Forwards.Wrong),
		Failed:      p.rate(failed(s), failed(old)),
		Discards:    p.rate(s.Discards.Blocks, old.Discards.Blocks),
		Files:       busiest(p, s.Files, old.Files),
		Peers:       busiest(p, s.Peers, old.Peers),
	}
}

func (f frame) print(out io.Writer, asJSON bool) error {
	if asJSON {
		return json.NewEncoder(out).Encode(f)
	}
	var page bytes.Buffer // written at once, so that it does not flicker
	if isTerminal(out) {
		page.WriteString(clearScreen)
	}
	t, spared := newTable(&page), f.Peer.Bytes
	if f.Disk != nil {
		spared += f.Disk.Bytes
	}
	t.row(fmt.Sprintf("%s at %s: %s, %s cached, %s of misses spared the server",
		f.Name, f.Time.Local().Format(time.DateTime), count(f.Members, "member"), size(f.ResidentBytes), percent(spared, spared+f.Origin.Bytes)))
	t.row()
	t.row("MISSES", "DATA", "CALLS", "MEAN TIME")
	if f.Disk != nil {
		t.row(f.Disk.cells("read from the disk", rate(f.Disk.Bytes))...)
	}
	t.row(f.Coordinator.cells("ask a coordinator", "")...)
	t.row(f.Peer.cells("read from peers", rate(f.Peer.Bytes))...)
	t.row(f.Origin.cells("read from the server", rate(f.Origin.Bytes))...)
	t.row()
	t.row("Served", rate(f.Served))
	t.row("Forwards", fmt.Sprintf("%.0f/s: %.1f/s wrong, %.1f/s failed otherwise", f.Forwards, f.Wrong, f.Failed))
	t.row("Discards", fmt.Sprintf("%.0f blocks/s", f.Discards))
	if d := f.Disk; d != nil {
		t.row("Disk", fmt.Sprintf("%s used; %s written, %s dropped, %s evicted", size(d.UsedBytes), rate(d.Written), rate(d.Dropped), rate(d.Evicted)))
	}
	printBusiest(t, "FILE", f.Files)
	printBusiest(t, "PEER", f.Peers)
	t.row()
	_ = t.Flush() // to memory
	_, err := page.WriteTo(out)
	return err
}

func (s stage) cells(name, data string) []string {
	mean := "-"
	if s.Calls > 0 {
		mean = seconds(s.MeanSeconds)
	}
	return []string{name, data, fmt.Sprintf("%.0f/s", s.Calls), mean}
}

func printBusiest(t table, kind string, all []busy) {
	if len(all) > 0 {
		t.row()
		t.row("FETCHED", "SERVED", kind)
	}
	for _, b := range all {
		t.row(rate(b.Fetched), rate(b.Served), b.Name)
	}
}
