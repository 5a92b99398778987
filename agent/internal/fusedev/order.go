package fusedev

import (
	"maps"
	"slices"
)

// The kernel sends a file's RELEASE in the background, and only once its last READ has been answered.

// AwaitReleases waits for the RELEASEs of a node that the kernel has sent so far.
func (call *Call) AwaitReleases(node Node) {
	if call.conn.releasing.Load() == 0 {
		return
	}
	call.await(func(c *Conn) []*Call {
		return slices.DeleteFunc(slices.Collect(maps.Keys(c.releases)), func(other *Call) bool { return other.node != node })
	})
}

// AwaitCloses is AwaitReleases, but also for those of some handles that only their READs hold back.
func (call *Call) AwaitCloses(node Node, handles []uint64) {
	if len(handles) > 0 {
		call.await(func(c *Conn) (reads []*Call) {
			for _, other := range c.calls {
				if other.opcode == opRead && other.node == node && slices.Contains(handles, other.handle) {
					reads = append(reads, other)
				}
			}
			return reads
		})
		// The kernel has queued the RELEASEs while it took those replies, and queues its answer to this behind them.
		_, _ = call.conn.Retrieve(call, node, 0, nil) // fails only if nobody waits for the call any more
	}
	call.AwaitReleases(node)
}

// await waits for the end of some calls in progress. pick is called with Conn.mu held.
func (call *Call) await(pick func(*Conn) []*Call) {
	c := call.conn
	c.mu.Lock()
	pending := pick(c)
	for _, other := range pending {
		if other.finished == nil {
			other.finished = make(chan struct{})
		}
	}
	c.mu.Unlock()
	for _, other := range pending {
		select {
		case <-other.finished:
		case <-call.Done():
		}
	}
}
