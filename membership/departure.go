package membership

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// memberlist does not tell its user whether a node has left or failed. So one
// that leaves also gossips a goodbye, which is its Life.

const goodbyeSize = 8

// departures is what became of former members. Each part keeps maxLost of them.
type departures struct {
	failed map[pagemesh.NodeName]failure
	left   []uint64 // the oldest first
}

type failure struct {
	life uint64
	at   time.Time
}

// Lost returns the nodes that have dropped out in the last 24 hours without
// having left, by name. They may still run. Releases before goodbyes count too.
func (c *Cluster) Lost() []pagemesh.NodeName {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.failed, func(_ pagemesh.NodeName, f failure) bool { return time.Since(f.at) > lostFor })
	return slices.Sorted(maps.Keys(c.failed))
}

// depart takes note that a node is no member any more. Its goodbye may come before or after.
func (d *departures) depart(node pagemesh.Node) {
	if slices.Contains(d.left, node.Life) {
		return
	}
	if d.failed == nil {
		d.failed = map[pagemesh.NodeName]failure{}
	}
	if len(d.failed) >= maxLost {
		delete(d.failed, slices.MinFunc(slices.Collect(maps.Keys(d.failed)), func(a, b pagemesh.NodeName) int {
			return d.failed[a].at.Compare(d.failed[b].at)
		}))
	}
	d.failed[node.Name] = failure{node.Life, time.Now()}
}

// hear takes goodbyes, and returns those that are new and of a node that this one has known.
func (c *Cluster) hear(goodbyes []byte) (news []uint64) {
	lives := map[uint64]bool{}
	for rest := goodbyes; len(rest) >= goodbyeSize && len(lives) < maxLost; rest = rest[goodbyeSize:] {
		lives[binary.BigEndian.Uint64(rest)] = true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.members {
		if lives[m.Life] && !slices.Contains(c.left, m.Life) {
			news = append(news, m.Life)
		}
	}
	for name, f := range c.failed {
		if lives[f.life] {
			news = append(news, f.life)
			delete(c.failed, name)
			wait.Wake(c.changed)
		}
	}
	c.left = append(c.left, news...)
	c.left = slices.Delete(c.left, 0, max(0, len(c.left)-maxLost))
	return news
}

// goodbye is a memberlist.UniqueBroadcast.
type goodbye uint64

func (g goodbye) Message() []byte                     { return binary.BigEndian.AppendUint64(nil, uint64(g)) }
func (goodbye) Invalidates(memberlist.Broadcast) bool { return false }
func (goodbye) Finished()                             {}
func (goodbye) UniqueBroadcast()                      {}

func (d *delegate) NotifyMsg(message []byte) {
	for _, life := range d.hear(message) {
		d.goodbyes.QueueBroadcast(goodbye(life))
		d.goodbyes.Prune(maxLost) // which panics on a queue that has never had anything
	}
}

func (d *delegate) GetBroadcasts(overhead, limit int) [][]byte {
	return d.goodbyes.GetBroadcasts(overhead, limit)
}

// LocalState has the goodbyes for a node that was away when they were gossiped.
func (d *delegate) LocalState(bool) (goodbyes []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, life := range d.left {
		goodbyes = binary.BigEndian.AppendUint64(goodbyes, life)
	}
	return goodbyes
}

func (d *delegate) MergeRemoteState(goodbyes []byte, _ bool) { d.hear(goodbyes) }
