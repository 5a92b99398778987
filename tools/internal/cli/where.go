package cli

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"syscall"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/warm"
)

const (
	mapWidth   = 64
	legend     = "# all here   + some here   o all on peers   - some on peers   . on the server alone"
	diskLegend = "D all here, on disk   d some here, on disk"
	// maxOpen keeps a batch well within the usual limit on descriptors.
	maxOpen    = 256
	peersShown = 16
)

func init() { on(command.Where, where) }

func where(c *call) error {
	l := locator{client: c.client, whereabouts: whereabouts{Path: c.args[0], Peers: []peerShare{}}, peers: map[pagemesh.NodeName]int64{}}
	err := l.run(c.ctx)
	if err != nil {
		return err
	}
	if l.Files > 0 || l.failures.Failed == 0 {
		err = show(c, l.whereabouts, printWhereabouts)
	}
	return errors.Join(err, failuresOf(c, l.failures))
}

// cached is how much of some bytes is where.
type cached struct {
	Bytes    int64 `json:"bytes"`
	Here     int64 `json:"here_bytes"`
	OnDisk   int64 `json:"disk_bytes"`
	OnPeers  int64 `json:"peer_bytes"`
	Anywhere int64 `json:"cached_bytes"`
}

func (c *cached) add(d cached) {
	*c = cached{c.Bytes + d.Bytes, c.Here + d.Here, c.OnDisk + d.OnDisk, c.OnPeers + d.OnPeers, c.Anywhere + d.Anywhere}
}

func (c cached) symbol() byte {
	switch {
	case c.Anywhere == 0:
		return '.'
	case c.Here == c.Bytes:
		return '#'
	case c.OnDisk == c.Bytes:
		return 'D'
	case c.Here > 0:
		return '+'
	case c.OnDisk > 0:
		return 'd'
	case c.OnPeers == c.Bytes:
		return 'o'
	}
	return '-'
}

type whereabouts struct {
	Path  string `json:"path"`
	Files int64  `json:"files"`
	cached
	Peers []peerShare `json:"peers"`
	Map   string      `json:"map"`
}

type peerShare struct {
	Name  pagemesh.NodeName `json:"name"`
	Bytes int64             `json:"bytes"`
}

// locator asks the agent about the files in batches. It keeps each file open meanwhile, which proves the right to ask.
type locator struct {
	whereabouts
	client   agent.Client
	failures warm.Progress
	peers    map[pagemesh.NodeName]int64
	// blocks counts those of all files. Each cell of the map stands for an equal part.
	blocks int64
	cells  []cached

	open    []*os.File
	stripes []agent.OpenStripe
	owners  []located // of each stripe
}

type located struct{ size, firstBlock int64 }

func blocksOf(size int64) int64 { return pagemesh.Version{Size: size}.Blocks() }

func (l *locator) run(ctx context.Context) error {
	var files []warm.File
	warm.Walk(ctx, []string{l.Path}, func(f warm.File) {
		files, l.blocks = append(files, f), l.blocks+blocksOf(f.Size)
	}, func(err error) { l.failures.Fail(err.Error()) })
	l.cells = make([]cached, min(l.blocks, mapWidth))

	var firstBlock int64
	for _, f := range files {
		if err := l.add(ctx, f, firstBlock); err != nil {
			return err
		}
		firstBlock += blocksOf(f.Size)
	}
	if err := l.flush(ctx, 0); err != nil {
		return err
	}
	for _, cell := range l.cells {
		l.Map += string(cell.symbol())
	}
	for _, name := range slices.Sorted(maps.Keys(l.peers)) {
		l.Peers = append(l.Peers, peerShare{name, l.peers[name]})
	}
	slices.SortStableFunc(l.Peers, func(a, b peerShare) int { return cmp.Compare(b.Bytes, a.Bytes) })
	return nil
}

func (l *locator) add(ctx context.Context, f warm.File, firstBlock int64) error {
	file, err := f.Open()
	var st syscall.Stat_t
	if err == nil {
		l.open, err = append(l.open, file), syscall.Fstat(int(file.Fd()), &st)
	}
	if err != nil {
		l.failures.Fail(err.Error())
		return nil
	}
	l.Files++
	for b := pagemesh.Block(0); b.Offset() < f.Size; b += pagemesh.StripeBlocks {
		l.stripes = append(l.stripes, agent.OpenStripe{Device: st.Dev, Inode: st.Ino, Stripe: b.Stripe()})
		l.owners = append(l.owners, located{f.Size, firstBlock})
		if len(l.stripes) == agent.MaxStripes {
			if err := l.flush(ctx, 1); err != nil {
				return err
			}
		}
	}
	if len(l.open) >= maxOpen {
		return l.flush(ctx, 0)
	}
	return nil
}

// flush asks about the batch, and closes its files but for the last few.
func (l *locator) flush(ctx context.Context, keep int) error {
	ctx, cancel := context.WithTimeout(ctx, command.ClusterTimeout)
	defer cancel()
	if len(l.stripes) > 0 {
		found, err := l.client.Locate(ctx, l.stripes)
		if err != nil {
			return err
		}
		for i, w := range found {
			l.tally(l.stripes[i].Stripe, l.owners[i], w)
		}
	}
	for _, file := range l.open[:len(l.open)-keep] {
		_ = file.Close()
	}
	l.open, l.stripes, l.owners = l.open[len(l.open)-keep:], nil, nil
	return nil
}

func (l *locator) tally(s pagemesh.Stripe, file located, w agent.Whereabouts) {
	here, onDisk, onPeers := byBlock(w.Here), byBlock(w.OnDisk), byBlock(w.Held)
	for _, h := range w.Holders {
		l.peers[h.Name] += h.Bytes
	}
	for i, b := 0, pagemesh.Block(s)*pagemesh.StripeBlocks; i < len(here) && b.Offset() < file.size; i, b = i+1, b+1 {
		bytes := func(pages pagemesh.Pages) int64 {
			return int64(pagemesh.Extent{Block: b, Pages: pages}.Bytes(file.size))
		}
		c := cached{bytes(^pagemesh.Pages(0)), bytes(here[i]), bytes(onDisk[i]), bytes(onPeers[i]), bytes(here[i] | onDisk[i] | onPeers[i])}
		l.cached.add(c)
		l.cells[(file.firstBlock+int64(b))*int64(len(l.cells))/l.blocks].add(c)
	}
}

func byBlock(extents []pagemesh.Extent) (pages [pagemesh.StripeBlocks]pagemesh.Pages) {
	for _, e := range extents {
		pages[e.Block%pagemesh.StripeBlocks] = e.Pages
	}
	return pages
}

func printWhereabouts(t table, w whereabouts) {
	t.rowf("%s: %s in %s", w.Path, size(w.Bytes), count(w.Files, "file"))
	t.row()
	line := func(name string, bytes int64) { t.row(name, size(bytes), percent(bytes, w.Bytes)) }
	line("Anywhere", w.Anywhere)
	line("Here", w.Here)
	if w.OnDisk > 0 {
		line("On disk", w.OnDisk)
	}
	line("On peers", w.OnPeers)
	for _, p := range w.Peers[:min(len(w.Peers), peersShown)] {
		line("  "+string(p.Name), p.Bytes)
	}
	if len(w.Peers) > peersShown {
		t.rowf("  and %d more", len(w.Peers)-peersShown)
	}
	if w.Map != "" {
		t.row()
		t.row("[" + w.Map + "]")
		t.row(legend)
	}
	if w.OnDisk > 0 {
		t.row(diskLegend)
	}
}
