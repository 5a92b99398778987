// Package mesh is this node's place in the cluster. It joins membership, the
// transport and the node's part of the directory, routes each question to its
// coordinator, and remembers which peers to avoid.
package mesh

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
	"github.com/pagemesh/pagemesh/coordinator"
	"github.com/pagemesh/pagemesh/membership"
	"github.com/pagemesh/pagemesh/transport"
)

// Holder serves this node's pages.
type Holder interface {
	Serve(context.Context, transport.Forward, func([]byte, []pagemesh.Sum) error) error
}

// Config describes a connection to the cluster.
type Config struct {
	Self membership.Member
	Bind netip.Addr
	Bulk transport.Bulk
	// Interface may be empty.
	Interface string
	Keys      []pagemesh.Key
	Seeds     []membership.Seed
	// Known are gossip addresses of nodes that an earlier worker saw.
	Known  []netip.AddrPort
	Holder Holder
	// Announce reports this node's pages in the stripes that moved says yes to.
	Announce func(moved func(pagemesh.File, pagemesh.Stripe) bool)
	// Remember is told the members whenever they change.
	Remember func([]membership.Member)
	// Command answers the operator's messages.
	Command func(context.Context, []byte) []byte
}

// Mesh may be used before Connect and after Disconnect: it then knows no holder.
type Mesh struct {
	log       *slog.Logger
	current   atomic.Pointer[connection]
	counters  counters
	meter     *meter.Meter
	timeouts  atomic.Pointer[transport.Timeouts] // nil for the defaults
	services  map[transport.Service]Server
	directory directory
}

// connection is the mesh between Connect and Disconnect.
type connection struct {
	Config
	endpoint *transport.Endpoint
	cluster  *membership.Cluster
	roster   atomic.Pointer[roster]
	// met says that the roster has had another member.
	met    atomic.Bool
	health *health
	stop   context.CancelFunc
	tasks  sync.WaitGroup
}

// New returns a mesh whose part of the directory has at most limit listings.
func New(limit int, meter *meter.Meter, log *slog.Logger) *Mesh {
	return &Mesh{
		log: log, meter: meter, services: map[transport.Service]Server{},
		directory: newDirectory(limit),
	}
}

// Connect binds the ports and starts to look for the other nodes. It fails if it cannot have a port.
func (m *Mesh) Connect(c Config) error {
	listen := netip.AddrPortFrom(c.Bind, c.Self.Addr.Port())
	endpoint, err := transport.Listen(transport.Config{Self: c.Self.Node, Listen: listen, Keys: c.Keys, Bulk: c.Bulk, Interface: c.Interface, Log: m.log})
	if err != nil {
		return fmt.Errorf("cannot listen on %s: %w", listen, err)
	}
	cluster, err := membership.Start(membership.Config{Self: c.Self, Bind: c.Bind, Interface: c.Interface, Keys: c.Keys, Seeds: c.Seeds, Log: m.log})
	if err != nil {
		return fmt.Errorf("cannot listen on %s: %w", netip.AddrPortFrom(c.Bind, c.Self.Gossip().Port()), errors.Join(err, endpoint.Close()))
	}
	for _, addr := range c.Known {
		cluster.Suggest(addr)
	}
	conn := &connection{Config: c, endpoint: endpoint, cluster: cluster, health: newHealth(m.log, endpoint.Abort)}
	conn.roster.Store(newRoster(cluster.Members()).of(c.Self.Name))
	ctx, stop := context.WithCancel(context.Background())
	conn.stop = stop
	m.current.Store(conn)
	if t := m.timeouts.Load(); t != nil {
		endpoint.SetTimeouts(*t)
	}
	endpoint.Serve(handler{m, conn})
	conn.tasks.Go(func() { m.followMembers(ctx, conn) })
	conn.tasks.Go(func() { conn.probe(ctx) })
	return nil
}

// Disconnect tells the others that this node leaves, and frees its ports.
func (m *Mesh) Disconnect() error {
	conn := m.current.Swap(nil)
	if conn == nil {
		return nil
	}
	conn.stop()
	if err := conn.cluster.Leave(time.Second); err != nil {
		m.log.Debug("not every node has heard that this one leaves", "error", err)
	}
	err := errors.Join(conn.cluster.Close(), conn.endpoint.Close())
	conn.tasks.Wait()
	return err
}

// handler takes the calls of other nodes, and this node's to itself.
type handler struct {
	mesh *Mesh
	conn *connection
}

func (h handler) Ask(asker pagemesh.Node, q coordinator.Question) (answer coordinator.Answer) {
	if _, known := h.conn.roster.Load().byName[asker.Name]; !known {
		h.conn.cluster.Suggest(membership.Member{Node: asker}.Gossip())
	}
	h.mesh.directory.with(q.File, stripeOf(q.Wanted), func(d *directoryShard) { answer = d.Ask(time.Now(), asker, q) })
	return answer
}

func (h handler) Report(holder pagemesh.Node, holdings []coordinator.Holding) {
	for _, holding := range holdings {
		h.mesh.directory.with(holding.File, stripeOf(holding.Extents), func(d *directoryShard) { d.Report(holder, holding) })
	}
}

func (h handler) Serve(ctx context.Context, asker pagemesh.Node, f transport.Forward, send func([]byte, []pagemesh.Sum) error) error {
	err := h.conn.Holder.Serve(ctx, f, send)
	if err == nil {
		served := meter.Traffic{Served: uint64(f.Extent.Length(f.Version.Size))}
		h.mesh.meter.Peers.Add(asker.Name, served)
		h.mesh.meter.Files.Add(f.File, served)
	}
	return err
}
