// Package membership knows who is in the cluster, and at which address. It
// gossips with memberlist, encrypted with the cluster key, and heals
// partitions by joining lost nodes again.
package membership

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pagemesh/pagemesh"
)

// DefaultPort is the port for gossip. Questions and forwards use the next one.
const DefaultPort = 7475

// Member is a node that gossip believes to be alive.
type Member struct {
	pagemesh.Node
	// Coordinator says whether it keeps a part of the directory.
	Coordinator bool
	// Zone is empty for a node that has none, or is too old to say.
	Zone pagemesh.Zone
	// Groupable says that a large cluster may put the node in a zone, if it has none.
	Groupable bool
}

// Gossip returns the address at which the member gossips.
func (m Member) Gossip() netip.AddrPort { return netip.AddrPortFrom(m.Addr.Addr(), m.Addr.Port()-1) }

// Config describes this node's place in the cluster.
type Config struct {
	// Self is this node. It gossips on the port below that of its Addr.
	Self Member
	// Bind is the IP to listen on, which may be unspecified.
	Bind netip.Addr
	// Interface, unless empty, is the only one that gossip may use.
	Interface string
	// Keys are the cluster keys that are accepted. The first is used to send.
	Keys []pagemesh.Key
	// Seeds may name this node, and nodes that are down.
	Seeds []Seed
	Log   *slog.Logger
}

// Cluster is this node's view of the cluster.
type Cluster struct {
	self    Member
	log     *slog.Logger
	list    *memberlist.Memberlist
	sockets *sockets
	changed chan struct{}
	stop    context.CancelFunc
	joiner  sync.WaitGroup
	// goodbyes has a lock of its own, under which it takes mu.
	goodbyes memberlist.TransmitLimitedQueue

	// mu guards the rest. memberlist holds its own lock when it calls us, so
	// nothing calls memberlist under mu.
	mu      sync.Mutex
	members map[pagemesh.NodeName]Member
	lost    map[netip.AddrPort]time.Time
	departures
}

// Start binds the gossip port and returns. Joining goes on in the background.
func Start(c Config) (*Cluster, error) {
	cluster := &Cluster{
		self: c.Self, log: c.Log,
		changed: make(chan struct{}, 1),
		members: map[pagemesh.NodeName]Member{c.Self.Name: c.Self},
		lost:    map[netip.AddrPort]time.Time{},
	}
	conf, err := cluster.gossipConfig(c)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	sockets, err := listen(ctx, netip.AddrPortFrom(c.Bind, c.Self.Gossip().Port()), c.Interface, conf.Logger)
	if err != nil {
		stop()
		return nil, err
	}
	conf.Transport, cluster.sockets = sockets, sockets
	if cluster.list, err = memberlist.Create(conf); err != nil {
		stop()
		return nil, errors.Join(err, sockets.Shutdown())
	}
	cluster.stop = stop
	cluster.joiner.Go(func() { cluster.keepJoining(ctx, c.Seeds) })
	return cluster, nil
}

func (c *Cluster) gossipConfig(own Config) (*memberlist.Config, error) {
	if len(own.Keys) == 0 {
		return nil, errors.New("there is no cluster key")
	}
	var keys [][]byte
	for _, key := range own.Keys {
		secret := key.Derive("gossip")
		keys = append(keys, secret[:])
	}
	ring, err := memberlist.NewKeyring(keys, keys[0])
	if err != nil {
		return nil, fmt.Errorf("make the gossip keys: %w", err)
	}
	conf := memberlist.DefaultLANConfig()
	conf.Name = string(c.self.Name)
	conf.AdvertiseAddr = c.self.Addr.Addr().String()
	conf.AdvertisePort = int(c.self.Gossip().Port())
	conf.Keyring = ring
	conf.Logger = gossipLog(c.log)
	c.goodbyes.NumNodes, c.goodbyes.RetransmitMult = c.size, conf.RetransmitMult
	events := &delegate{c}
	conf.Delegate, conf.Events, conf.Conflict = events, events, events
	// Reads do not wait for gossip to notice a death, so it can afford to be
	// patient with nodes whose cores are all busy.
	conf.ProbeTimeout = 800 * time.Millisecond
	conf.SuspicionMult = 6
	conf.TCPTimeout = streamTimeout
	// Lets a dead node's name come back at a new address.
	conf.DeadNodeReclaimTime = time.Millisecond
	// Fits the smallest MTU that IPv6 allows.
	conf.UDPBufferSize = 1200
	return conf, nil
}

// Members returns the live members, this node included, by name.
func (c *Cluster) Members() []Member {
	c.mu.Lock()
	all := slices.Collect(maps.Values(c.members))
	c.mu.Unlock()
	slices.SortFunc(all, func(a, b Member) int { return strings.Compare(string(a.Name), string(b.Name)) })
	return all
}

// Changed has a value after Members has changed. It is for one receiver.
func (c *Cluster) Changed() <-chan struct{} { return c.changed }

// Leave tells the others that this node is going. Close should follow.
func (c *Cluster) Leave(timeout time.Duration) error {
	c.goodbyes.QueueBroadcast(goodbye(c.self.Life))
	return c.list.Leave(timeout)
}

// Close stops gossiping without a word, as befits a node that will be back at once.
func (c *Cluster) Close() error {
	c.stop()
	c.joiner.Wait()
	return c.list.Shutdown()
}
