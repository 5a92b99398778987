package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/coordinator"
)

const (
	// maxStreams bounds the calls in progress on one session or, for an earlier release, one connection.
	maxStreams = 512
	// maxIncoming bounds the QUIC connections from other nodes, and likewise their lanes of each class. Beyond it, they are refused.
	maxIncoming = 2048
)

// Handler does what other nodes ask. Its methods are called concurrently, with requests that have passed their checks.
//
// Ask, Report and Serve run on the goroutine that reads the asker's session. Another takes over the reading when Serve
// calls WillWait or its context's Done method, or else after 150 ms. Serve must not keep its context or send.
type Handler interface {
	Ask(asker pagemesh.Node, q coordinator.Question) coordinator.Answer
	Report(holder pagemesh.Node, holdings []coordinator.Holding)
	// Serve calls send once, with the bytes of the extent and their sums, or
	// returns a Refusal. It may wait: the asker gets keep-alives meanwhile.
	Serve(ctx context.Context, asker pagemesh.Node, f Forward, send func([]byte, []pagemesh.Sum) error) error
	// Errand answers a message of Endpoint.Errand. It may wait too.
	Errand(ctx context.Context, message []byte) []byte
}

// WillWait says that the handler that was given ctx is about to block without it, so that other requests need not wait.
func WillWait(ctx context.Context) { ctx.Done() }

// Config describes this node's end of the transport.
type Config struct {
	// Self is how other nodes know this one.
	Self pagemesh.Node
	// Listen is the address to bind: for UDP and, if there is a lane, for TCP. Its IP may be unspecified.
	Listen netip.AddrPort
	// Keys are the cluster keys that are accepted. The first is used to send.
	Keys []pagemesh.Key
	// Bulk is the least safe way in which this node sends or fetches large replies.
	Bulk Bulk
	// Interface, unless empty, is the only one that traffic may use.
	Interface string
	// Log may be nil.
	Log *slog.Logger
}

// Endpoint makes calls to other nodes, and takes theirs.
type Endpoint struct {
	self     pagemesh.Node
	log      *slog.Logger
	tls      *tls.Config
	socket   *socket
	quic     *quic.Transport
	listener *quic.Listener
	incoming atomic.Int32 // from the start of their handshakes
	timeouts atomic.Pointer[Timeouts]

	// own is the lane that this node would choose. With BulkQUIC, the rest are unset.
	own           Route
	choice        *slog.Logger // with the reasons for it
	lanes         *net.TCPListener
	laneTLS       *tls.Config
	dialer        net.Dialer
	incomingLanes [classes]atomic.Int32

	// spareReader hands a session to one of the spares: goroutines that have finished a request, and wait to read again.
	spareReader chan *responder
	spares      atomic.Int32

	ctx   context.Context // ends at Close
	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu         sync.Mutex // guards the maps and the bookkeeping in them; nothing blocks under it
	peers      map[pagemesh.Node]*peer
	routes     [classes]map[pagemesh.Node]*route
	complaints map[pagemesh.NodeName]bool // the nodes whose lack of a lane has been logged
}

// Timeouts bound the waits for another node.
type Timeouts struct {
	// Silence is how long a node may give no sign of life. A shorter one spares
	// readers some of the wait for a dead node, and takes more live ones for dead.
	Silence time.Duration
	// Stall is how long a live node may take over one call.
	Stall time.Duration
}

// DefaultTimeouts keep the cost of a dead node under a second.
var DefaultTimeouts = Timeouts{Silence: 700 * time.Millisecond, Stall: 5 * time.Second}

// patience is how long a write may take, or a call from another node: one that has frozen must not keep our buffers.
func (t Timeouts) patience() time.Duration { return t.Stall + time.Second }

func quicConfig() *quic.Config {
	return &quic.Config{
		MaxIncomingStreams:    maxStreams,
		MaxIncomingUniStreams: -1,
		// Large enough that a block is read without a packet to widen it.
		InitialStreamReceiveWindow:     8 * pagemesh.BlockSize,
		InitialConnectionReceiveWindow: 8 << 20,
		// The least that QUIC allows, so that it fits any MTU. Discovery raises it.
		InitialPacketSize: 1200,
	}
}

// Listen binds the endpoint's sockets. Calls from other nodes wait until Serve.
func Listen(c Config) (*Endpoint, error) {
	tlsConf, err := tlsConfig(c.Keys)
	if err != nil {
		return nil, err
	}
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	socket, err := listenUDP(c.Listen, c.Interface)
	if err != nil {
		return nil, err
	}
	if err := control(socket.raw, growBuffers); err != nil {
		c.Log.Warn("UDP buffers are small, so transfers between nodes will be slow", "error", err, "cure", BufferCure)
	}
	// The same key after a restart lets peers learn at once that their connections are gone.
	reset := quic.StatelessResetKey(c.Keys[0].Derive("stateless reset " + string(c.Self.Name)))
	e := &Endpoint{
		self: c.Self, log: c.Log, tls: tlsConf, socket: socket,
		quic:  &quic.Transport{Conn: socket, StatelessResetKey: &reset},
		peers: map[pagemesh.Node]*peer{}, routes: [classes]map[pagemesh.Node]*route{{}, {}}, complaints: map[pagemesh.NodeName]bool{},
		spareReader: make(chan *responder),
	}
	e.quic.VerifySourceAddress, e.quic.ConnContext = e.crowded, e.admit
	e.SetTimeouts(DefaultTimeouts)
	if e.listener, err = e.quic.Listen(tlsConf, quicConfig()); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	e.listenForLanes(c, findLink(c))
	e.ctx, e.stop = context.WithCancel(context.Background())
	return e, nil
}

// crowded has QUIC check a new connection's address before it keeps anything for it, which costs a round trip.
func (e *Endpoint) crowded(net.Addr) bool { return e.incoming.Load() >= maxIncoming/2 }

// admit bounds the connections before it is known whether they have the key.
func (e *Endpoint) admit(ctx context.Context, _ *quic.ClientInfo) (context.Context, error) {
	if e.incoming.Add(1) > maxIncoming {
		e.incoming.Add(-1)
		return nil, Busy
	}
	context.AfterFunc(ctx, func() { e.incoming.Add(-1) })
	return ctx, nil
}

func (e *Endpoint) patience() time.Duration { return e.timeouts.Load().patience() }

// SetTimeouts applies to the calls that start after it.
func (e *Endpoint) SetTimeouts(t Timeouts) { e.timeouts.Store(&t) }

// Close ends all calls, tells the peers, and waits for the handlers.
func (e *Endpoint) Close() error {
	e.mu.Lock()
	e.stop() // under mu, so that no dial starts after the wait below has begun
	e.mu.Unlock()
	err := e.listener.Close()
	if e.lanes != nil {
		err = errors.Join(err, e.lanes.Close())
	}
	e.tasks.Wait()
	return errors.Join(err, e.quic.Close(), e.socket.Close())
}
