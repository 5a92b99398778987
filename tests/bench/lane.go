package bench

import (
	"fmt"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// On links this fast, tls is the default.
var lanes = []lane{
	{bulk: "tcp", cost: atMost(1.5), stream: atMost(1.5).main(), miss: atMost(2).main()},
	{bulk: "tls", stream: atMost(2.5).main(), miss: atMost(3).main()},
	{bulk: "quic", miss: atMost(3).main()},
}

var laneRows = func() (rows []row) {
	for _, l := range lanes {
		rows = append(rows, row{name: "lane-" + l.bulk, measure: l.measure})
	}
	return rows
}()

// A lane is one node reading from one holder, as fast as the cores allow.
type lane struct {
	bulk string
	// cost bounds the CPU for each GB. stream bounds the same against the floor, and miss the cost of a 4 KiB miss against the floor.
	cost, stream, miss Target
}

func (l lane) measure(t *trial) error {
	size := t.size(500 * mb)
	t.describe("One node reads %s from one holder on unshaped links, with `--bulk %s`", showBytes(size), l.bulk)
	s, err := t.newCluster(lab.Options{Nodes: 2}, "--bulk", l.bulk)
	if err != nil {
		return err
	}
	files, err := s.put(t.Runs, size)
	if err != nil {
		return err
	}
	holder, reader := s.Nodes[0], s.Nodes[1]
	pair, err := s.startFloor(files, reader, holder)
	if err != nil {
		return err
	}
	return t.repeat(func(run int) error {
		f := files[run]
		if _, err := s.read(f, mesh, holder); err != nil {
			return fmt.Errorf("fill the holder: %w", err)
		}
		u, err := s.read(f, mesh, reader)
		if err != nil {
			return err
		}
		t.judge("Both agents", cpuPerGB, u.perGB(size), l.cost)
		t.recordRate("pagemesh", u, size)
		t.record("The server sent", copies, share(u.server.Sent, size))
		t.recordCPU("read", u)
		if err := evict(f, mesh, holder, reader); err != nil || t.NoPlain {
			return err
		}
		least, err := pair.stream(f, reader, holder)
		if err != nil {
			return err
		}
		t.judge("CPU for each GB against the floor", times, share(u.cpu.Agents, least.cpu.Agents), l.stream)
		t.record("Both ends of the floor", cpuPerGB, least.perGB(size))
		t.recordRate("The floor", least, size)
		baseline, err := s.readOnce(f, plain, reader)
		if err != nil {
			return err
		}
		t.recordRate("Plain NFS", baseline, size)
		t.record("Rate against plain NFS", times, u.speedup(baseline))
		return nil
	})
}
