package tests

import (
	"errors"
	"os"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

func TestPeersAreServedAfterARestart(t *testing.T) {
	c := newCluster(t, 2)
	holder, reader := c.Nodes[0], c.Nodes[1]
	files := c.putMany(3, 20*mb)
	whole, half, changed := files[0], files[1], files[2]
	c.pin(whole, holder)
	c.pin(changed, holder)
	evict := c.pin(half, holder)
	// Twice: the second worker has to pass on what it inherited.
	must(t, errors.Join(holder.Agent.Restart(), holder.Agent.Restart(), lab.AwaitCluster(c.Nodes)))
	must(t, is("bytes that the restarts have read", c.status(holder).Bytes.Origin, 0))

	c.awaitListed(whole, reader, whole.Size)
	c.readFromPeers(whole, reader)
	evict(32 * block)
	c.awaitListed(half, reader, 32*block)
	c.read(half, reader)
	changed.Content = newFile(changed.Size).Content
	must(t, errors.Join(os.WriteFile(c.Path(changed.name), changed.At(0, int(changed.Size)), 0o644), c.Settle(changed.name, settle)))
	c.read(changed, reader, holder)
}
