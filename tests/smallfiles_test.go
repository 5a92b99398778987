package tests

import (
	"errors"
	"os"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

func TestSmallFilesUnderALeaseKeepTheBounds(t *testing.T) {
	// The slack is the collector's room, and the buffers of the reads.
	const cache, perFile, slack = 8 << 20, 1 << 10, 40 << 20
	c := newLab(t, lab.Options{Nodes: 1}, "--metadata-cache", "8MiB")
	n := c.Nodes[0]
	n.Agent.MountOptions = []string{"consistency=lease:1h"}
	must(t, lab.StartAgents(c.Nodes))
	files := c.putIn("small", 1000, 100_000)
	worker := c.status(n).PID
	before := residentMemory(t, worker)
	finish(t, func() (err error) {
		for _, f := range files {
			_, failure := os.ReadFile(n.Mesh(f.name))
			err = errors.Join(err, failure)
		}
		return err
	})
	growth := residentMemory(t, worker) - before
	t.Logf("the worker grew by %d MiB", growth>>20)
	must(t, errors.Join(
		within("growth of memory", growth, 0, cache+slack+perFile*int64(len(files))),
		within("bytes of metadata", askJSON[metadataStatus](c, n, "status").Metadata.Bytes, 1, cache)))
}
