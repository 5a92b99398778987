package bench

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var streamRows = []row{
	{name: "stream", programs: layerPrograms, measure: measureStreams},
	{name: "strided", measure: measureStrides},
}

const coldStream, warmStream, streamedWrite = "Cold stream", "Warm re-read", "Streamed write"

// fullLink is the share of a link's rate that the baseline must reach. Headers take 4.4%.
var fullLink = atLeast(90)

// linkShare returns the percentage of a link's rate at which some work moved its bytes.
func linkShare(u usage, bytes int64, link network.Rate) float64 {
	return 100 * u.rate(bytes) / (float64(link) / 8 / mb)
}

func measureStreams(t *trial) error {
	size := t.size(200 * mb)
	t.describe("One node alone on a %v link reads a cold %s file, reads it again, and writes another", network.Gbit, showBytes(size))
	s, n, err := t.newLoneNode()
	if err != nil {
		return err
	}
	files, err := s.put(t.Runs, size)
	if err != nil {
		return err
	}
	return t.repeat(func(run int) error {
		cold, warm, written := map[layer]usage{}, map[layer]usage{}, map[layer]usage{}
		for _, l := range t.layers() {
			if cold[l], err = s.read(files[run], l.path, n); err != nil {
				return fmt.Errorf("read through %s: %w", l, err)
			}
			if warm[l], err = s.reread(files[run], l.path, n); err != nil {
				return fmt.Errorf("read again through %s: %w", l, err)
			}
			// The next layer must find the NFS client's cache cold.
			if err := errors.Join(evict(files[run], l.path, n), evict(files[run], plain, n)); err != nil {
				return err
			}
			if written[l], err = s.write(t.newFile(size), l, n); err != nil {
				return fmt.Errorf("write through %s: %w", l, err)
			}
		}
		t.compare(task{coldStream, size, atLeast(0.95)}, cold)
		t.compare(task{warmStream, size, atLeast(0.95)}, warm)
		t.compare(task{streamedWrite, size, atLeast(0.9)}, written)
		if !t.NoPlain {
			t.judge("Plain NFS reading: share of the link", percent, linkShare(cold[noLayer], size, network.Gbit), fullLink)
			t.judge("Plain NFS writing: share of the link", percent, linkShare(written[noLayer], size, network.Gbit), fullLink)
		}
		return nil
	})
}

// reread returns the median of several reads, because one from memory is too short to time well.
func (s *site) reread(f file, by route, n *lab.Node) (_ usage, err error) {
	reads := make([]usage, 9)
	for i := range reads {
		if reads[i], err = s.read(f, by, n); err != nil {
			return usage{}, err
		}
	}
	slices.SortFunc(reads, func(a, b usage) int { return cmp.Compare(a.took, b.took) })
	return reads[len(reads)/2], nil
}

// write times a new file's way to the server, and then checks it there.
func (s *site) write(f file, l layer, n *lab.Node) (usage, error) {
	u, err := s.watch(func() error {
		if err := f.Write(l.path(n, f.name)); err != nil {
			return err
		}
		return l.delivered(func() error {
			info, err := os.Stat(s.Path(f.name))
			if err == nil && info.Size() != f.Size {
				err = fmt.Errorf("the server has %d bytes of %d", info.Size(), f.Size)
			}
			return err
		})
	})
	if err != nil {
		return u, err
	}
	return u, errors.Join(l.delivered(func() error { return f.Verify(s.Path(f.name)) }), os.Remove(s.Path(f.name)))
}

const (
	strideLength = 256 << 10
	strideRead   = 16 << 10
)

func measureStrides(t *trial) error {
	strides := int64(t.count(2000))
	size, wanted := strides*strideLength, strides*strideRead
	t.describe("One node on a %v link reads %d KiB of every %d KiB of a cold %s file", network.Gbit, strideRead>>10, strideLength>>10, showBytes(size))
	s, err := t.newCluster(lab.Options{Nodes: 2, Rate: network.Gbit})
	if err != nil {
		return err
	}
	reader, holder := s.Nodes[0], s.Nodes[1]
	stride := func(f file, by route) (usage, error) {
		return s.watch(func() error { return readStrides(f, by(reader, f.name)) })
	}
	return t.repeat(func(int) error {
		files, err := s.put(2, size)
		if err != nil {
			return err
		}
		var baseline usage
		if !t.NoPlain {
			if baseline, err = stride(files[0], plain); err != nil {
				return err
			}
			t.recordRate("Plain NFS: rate", baseline, wanted)
		}
		if err := s.fill(holder, network.Gbit, network.Gbit, files[1]); err != nil {
			return err
		}
		for i, source := range []string{"From the server", "From a peer"} {
			u, err := stride(files[i], mesh)
			if err != nil {
				return err
			}
			if !t.NoPlain {
				t.record(source+": "+rateRatio, times, u.speedup(baseline))
			}
			t.recordRate(source+": rate", u, wanted)
			t.record(source+": bytes received, over those read", times, share(u.nodes[0].Received, wanted))
			t.recordCPU(source, u)
		}
		return errors.Join(evict(files[1], mesh, holder), os.Remove(s.Path(files[0].name)), os.Remove(s.Path(files[1].name)))
	})
}

func readStrides(f file, path string) error {
	opened, err := content.Open(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer opened.Close()
	buf := make([]byte, strideRead)
	for offset := int64(0); offset < f.Size; offset += strideLength {
		if _, err := opened.ReadAt(buf, offset); err != nil {
			return err
		}
		if err := f.Check(offset, buf); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
}
