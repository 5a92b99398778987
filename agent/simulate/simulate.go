// Package simulate is the command tools/simulate. It is here because only packages below agent may import the code that it drives.
package simulate

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/simulation"
)

const (
	maxNodes = 100_000
	maxSize  = humanize.TByte
	maxMbit  = 1_000_000
	// A run ends after patience times what one node takes alone, but not before leastPatience.
	patience      = 5
	leastPatience = 30 * time.Second
	// A run of more transfers than this is coarse, unless --fine is given.
	maxFine = 5_000_000
)

// shape is the nodes of a cluster, and of each of its zones.
type shape struct {
	nodes, zoneSize int
	flat            bool
}

var shapes = []shape{{nodes: 100}, {nodes: 1000, flat: true}, {nodes: 1000}, {nodes: 10_000, flat: true}, {nodes: 10_000}}

// Main reads the flags, and prints the tables.
func Main() {
	var own shape
	flags := pflag.NewFlagSet("simulate", pflag.ExitOnError)
	flags.IntVar(&own.nodes, "nodes", 0, "simulate one cluster of so many nodes, not the usual five")
	flags.IntVar(&own.zoneSize, "zone-size", 0, "the nodes that share each --zone in it; by default a large cluster groups itself")
	flags.BoolVar(&own.flat, "flat", false, "keep it from grouping itself")
	fine := flags.Bool("fine", false, "move each block by itself even in a large run, which takes minutes")
	speed := flags.Int64("cpu", 1, "how many times faster than measured the nodes' processors are")
	sizes := flags.StringSlice("size", []string{"1GB", "100kB"}, "the file's size; a table for each")
	mbit := flags.Int64("mbit", 1000, "the rate of every link, in Mbit/s")
	seed := flags.Uint64("seed", 1, "picks the coordinators, and the readers' small delays")
	_ = flags.Parse(os.Args[1:]) // exits on an error

	bytes, err := parseSizes(*sizes)
	switch {
	case flags.NArg() > 0:
		err = fmt.Errorf("%q is not a flag; see --help", flags.Arg(0))
	case own.nodes < 0 || own.nodes > maxNodes || own.nodes == 0 && flags.Changed("nodes"):
		err = fmt.Errorf("--nodes must be from 1 to %d", maxNodes)
	case own.zoneSize < 0 || own.zoneSize > own.nodes:
		err = errors.New("--zone-size needs --nodes, and must be from 0 to that number")
	case own.flat && (own.nodes == 0 || own.zoneSize > 0):
		err = errors.New("--flat needs --nodes, and excludes --zone-size")
	case *speed < 1:
		err = errors.New("--cpu must be 1 or more")
	case *mbit < 1 || *mbit > maxMbit:
		err = fmt.Errorf("--mbit must be from 1 to %d", maxMbit)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "simulate:", err)
		os.Exit(2)
	}
	if own.nodes > 0 {
		shapes = []shape{own}
	}
	costs, by := simulation.Measured, time.Duration(*speed)
	costs.Handshake, costs.Call, costs.Block = costs.Handshake/by, costs.Call/by, costs.Block/by
	for _, size := range bytes {
		table(os.Stdout, simulation.Scenario{Size: size, Mbit: *mbit, Seed: *seed, Costs: costs}, *fine)
	}
}

func parseSizes(texts []string) (sizes []int64, err error) {
	for _, text := range texts {
		size, err := humanize.ParseBytes(text)
		if err != nil || size == 0 || size > maxSize {
			return nil, fmt.Errorf("--size is %q; give a size from 1 to %s, such as 100MB", text, humanize.Bytes(maxSize))
		}
		sizes = append(sizes, int64(size))
	}
	return sizes, nil
}

func table(out io.Writer, s simulation.Scenario, fine bool) {
	s.Nodes, s.Patience = 1, 1<<62
	alone := simulation.Run(s).Time
	fmt.Fprintf(out, "Simulated: %s on links of %s Mbit/s. One node alone takes %s.\n\n", humanize.Bytes(uint64(s.Size)), humanize.Comma(s.Mbit), seconds(alone))
	fmt.Fprintln(out, "| Nodes | Zones | Time | Against one node | Server's copies | Busiest holder's copies | Copies into a zone | Busiest coordinator: questions, CPU | Directory | Connections: in, out, memory | Failed calls |")
	fmt.Fprintln(out, "|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
	for _, shape := range shapes {
		s.Nodes, s.ZoneSize, s.Flat, s.Patience = shape.nodes, shape.zoneSize, shape.flat, max(patience*alone, leastPatience)
		s.Coarse = !fine && int64(s.Nodes)*(s.Size/pagemesh.BlockSize) > maxFine
		r := simulation.Run(s)
		took, ratio := seconds(r.Time), fmt.Sprintf("%.2f×", r.Time.Seconds()/alone.Seconds())
		if r.Read < 1 {
			took, ratio = fmt.Sprintf("%.1f%% read in %s", 100*r.Read, took), "over "+ratio
		}
		if s.Coarse {
			took += " (coarse)"
		}
		zones, entered := "none", ""
		if r.Zones > 0 {
			zones, entered = fmt.Sprint(r.Zones), fmt.Sprintf("%.2f", r.ZoneCopies)
		}
		fmt.Fprintf(out, "| %s | %s | %s | %s | %.2f | %.2f | %s | %s, %s | %s | %d, %d, %s | %s |\n",
			humanize.Comma(int64(s.Nodes)), zones, took, ratio, r.ServerCopies, r.HolderCopies, entered,
			humanize.Comma(r.Questions), seconds(r.Control), humanize.Bytes(uint64(r.DirectoryBytes)),
			r.Incoming, r.Outgoing, humanize.Bytes(uint64(r.ConnectionBytes)), humanize.Comma(r.Failures))
	}
	fmt.Fprintln(out)
}

func seconds(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%.3g ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}
