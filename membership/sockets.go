package membership

import (
	"bytes"
	"context"
	"errors"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pagemesh/pagemesh/internal/nic"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// memberlist does not authenticate the version of a message's encryption, and
	// panics on some of its own messages if that is changed to 0. It sends only 1.
	encryptionVersion = 1
	// A stream starts with this type, a length, and then that version.
	encryptedStream = 10
	versionAt       = 5
	// maxStreams bounds the streams from other hosts. memberlist buffers up to
	// 20 MiB of each before it can tell whether the sender has the key.
	maxStreams   = 16
	packetBuffer = 2 << 20
)

var errForeignStream = errors.New("the stream is not encrypted as a member's would be")

// sockets is memberlist's transport. Unlike its own, it can be pinned to an interface. It keeps out what could harm
// memberlist, and its connections end when the cluster closes: else a join of a node that is down would hold up the agent's exit.
type sockets struct {
	ctx     context.Context
	log     *log.Logger
	tcp     net.Listener
	udp     net.PacketConn
	dialer  net.Dialer
	packets chan *memberlist.Packet
	streams chan net.Conn
	readers sync.WaitGroup
	// unanswered counts the streams that another node took, and left waiting until their deadline.
	unanswered atomic.Uint64
}

func listen(ctx context.Context, addr netip.AddrPort, device string, logger *log.Logger) (s *sockets, err error) {
	config := net.ListenConfig{Control: nic.Pin(device)}
	config.SetMultipathTCP(false)
	s = &sockets{ctx: ctx, log: logger, dialer: net.Dialer{Control: config.Control}, packets: make(chan *memberlist.Packet), streams: make(chan net.Conn)}
	if s.tcp, err = config.Listen(ctx, "tcp", addr.String()); err != nil {
		return nil, err
	}
	if s.udp, err = config.ListenPacket(ctx, "udp", s.tcp.Addr().String()); err != nil {
		return nil, errors.Join(err, s.tcp.Close())
	}
	_ = s.udp.(*net.UDPConn).SetReadBuffer(packetBuffer) // gossip repeats what a smaller one loses
	s.readers.Go(s.readPackets)
	s.readers.Go(s.acceptStreams)
	return s, nil
}

func (s *sockets) PacketCh() <-chan *memberlist.Packet { return s.packets }
func (s *sockets) StreamCh() <-chan net.Conn           { return s.streams }

// FinalAdvertiseAddr has nothing to choose: the config always has the address.
func (s *sockets) FinalAdvertiseAddr(ip string, port int) (net.IP, int, error) {
	addr, err := netip.ParseAddr(ip)
	return addr.Unmap().AsSlice(), port, err
}

// Shutdown follows the end of ctx, and is called once.
func (s *sockets) Shutdown() error {
	defer s.readers.Wait()
	return errors.Join(s.tcp.Close(), s.udp.Close())
}

// goesOn reports whether a reader should try again after an error, and keeps it from spinning.
func (s *sockets) goesOn(err error) bool {
	if s.ctx.Err() == nil {
		s.log.Printf("cannot read gossip: %v", err)
	}
	return !wait.For(s.ctx.Done(), 100*time.Millisecond)
}

func (s *sockets) readPackets() {
	buffer := make([]byte, 1<<16)
	for {
		n, from, err := s.udp.ReadFrom(buffer)
		if err != nil && !s.goesOn(err) {
			return
		}
		if n <= 0 || buffer[0] != encryptionVersion {
			continue
		}
		select {
		case s.packets <- &memberlist.Packet{Buf: bytes.Clone(buffer[:n]), From: from, Timestamp: time.Now()}:
		case <-s.ctx.Done():
			return
		}
	}
}

// acceptStreams leaves those beyond the bound to wait in the kernel.
func (s *sockets) acceptStreams() {
	places := make(chan struct{}, maxStreams)
	for {
		select {
		case places <- struct{}{}:
		case <-s.ctx.Done():
			return
		}
		conn, err := s.tcp.Accept()
		if err != nil {
			<-places
			if s.goesOn(err) {
				continue
			}
			return
		}
		guarded := s.guard(conn, func() { <-places })
		select {
		case s.streams <- guarded:
		case <-s.ctx.Done():
			_ = guarded.Close()
		}
	}
}

func (s *sockets) WriteTo(packet []byte, addr string) (time.Time, error) {
	to, err := net.ResolveUDPAddr("udp", addr)
	if err == nil {
		_, err = s.udp.WriteTo(packet, to)
	}
	return time.Now(), err
}

func (s *sockets) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.ctx, timeout)
	defer cancel()
	conn, err := s.dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return dialled{s.guard(conn, func() {}), &s.unanswered}, nil
}

// dialled is a stream to another node.
type dialled struct {
	net.Conn
	unanswered *atomic.Uint64
}

func (c dialled) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.unanswered.Add(1)
	}
	return n, err
}

func (s *sockets) WriteToAddress(packet []byte, a memberlist.Address) (time.Time, error) {
	return s.WriteTo(packet, a.Addr)
}

func (s *sockets) DialAddressTimeout(a memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return s.DialTimeout(a.Addr, timeout)
}

func (s *sockets) guard(conn net.Conn, closed func()) net.Conn {
	unbind := context.AfterFunc(s.ctx, func() { _ = conn.Close() })
	return &stream{Conn: conn, release: sync.OnceFunc(func() { unbind(); closed() })}
}

// stream carries one message each way.
type stream struct {
	net.Conn
	release func()
	read    int
	foreign bool
}

func (c *stream) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	for i := 0; i < n && c.read <= versionAt; i, c.read = i+1, c.read+1 {
		c.foreign = c.foreign || c.read == 0 && p[i] != encryptedStream || c.read == versionAt && p[i] != encryptionVersion
	}
	if c.foreign {
		return 0, errForeignStream
	}
	return n, err
}

func (c *stream) Close() error {
	c.release()
	return c.Conn.Close()
}

// gossipLog files memberlist's own lines under debug. What matters to an
// operator is logged by the delegate and the joiner.
func gossipLog(l *slog.Logger) *log.Logger { return slog.NewLogLogger(l.Handler(), slog.LevelDebug) }
