package membership

import (
	"context"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"
)

// sockets is memberlist's transport, with connections that end when the
// cluster closes. Else a join of a node that is down would hold up the agent's exit.
type sockets struct {
	*memberlist.NetTransport
	ctx context.Context
}

func listen(ctx context.Context, addr netip.AddrPort, logger *log.Logger) (*sockets, error) {
	t, err := memberlist.NewNetTransport(&memberlist.NetTransportConfig{
		BindAddrs: []string{addr.Addr().String()},
		BindPort:  int(addr.Port()),
		Logger:    logger,
	})
	if err != nil {
		return nil, err
	}
	return &sockets{t, ctx}, nil
}

func (s *sockets) DialAddressTimeout(a memberlist.Address, timeout time.Duration) (net.Conn, error) {
	dialer := net.Dialer{Timeout: timeout}
	conn, err := dialer.DialContext(s.ctx, "tcp", a.Addr)
	if err != nil {
		return nil, err
	}
	return &boundConn{conn, context.AfterFunc(s.ctx, func() { _ = conn.Close() })}, nil
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c *boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}

// gossipLog files memberlist's own lines under debug. What matters to an
// operator is logged by the delegate and the joiner.
func gossipLog(l *slog.Logger) *log.Logger { return slog.NewLogLogger(l.Handler(), slog.LevelDebug) }
