package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/stack"
)

const (
	// maxStrangers bounds the connections that have yet to prove the key. Others wait in the kernel.
	maxStrangers = 128
	// laneAbandoned is the silence after which an asker is taken to be gone. A live one has closed an idle lane by then.
	laneAbandoned = 5 * laneIdle
	// maxUnsent bounds what waits in the kernel behind the bytes in flight, where it can no longer be cancelled.
	maxUnsent       = pagemesh.BlockSize
	smallReadBuffer = 2 << 10
)

func (e *Endpoint) serveLanes(h Handler) {
	strangers := make(chan struct{}, maxStrangers)
	for e.ctx.Err() == nil {
		strangers <- struct{}{} // Close ends them all
		tcp, err := e.lanes.AcceptTCP()
		if err != nil {
			<-strangers
			select { // descriptors may have run out
			case <-e.ctx.Done():
			case <-time.After(watchTick):
			}
			continue
		}
		e.tasks.Go(func() {
			known := sync.OnceFunc(func() { <-strangers })
			defer known()
			e.log.Debug("a peer's lane has ended", "peer", tcp.RemoteAddr(), "error", e.serveLane(tcp, known, h))
		})
	}
}

// session is the holder's end of a lane.
type session struct {
	*Endpoint
	conn *laneConn
	ctx  context.Context // ends with the lane

	mu         sync.Mutex // guards the rest; nothing blocks under it
	calls      map[uint32]context.CancelFunc
	keepAlives *time.Timer // nil unless it is running
}

// serveLane calls known once the asker has proved that it has the key.
func (e *Endpoint) serveLane(tcp *net.TCPConn, known func(), h Handler) error {
	ctx, end := context.WithCancel(e.ctx)
	defer end()
	context.AfterFunc(ctx, func() { _ = tcp.Close() })
	if raw, err := tcp.SyscallConn(); err == nil {
		// Without it, the lane works too.
		_ = control(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) })
	}
	s := &session{Endpoint: e, conn: newLaneConn(tcp, smallReadBuffer, tls.Server, e.laneTLS), ctx: ctx, calls: map[uint32]context.CancelFunc{}}
	_ = tcp.SetDeadline(time.Now().Add(laneHandshake)) // a failure shows in the read
	if err := s.conn.handshake(); err != nil {
		return err
	}
	crowded := e.incomingLanes.Add(1) > maxIncoming
	defer e.incomingLanes.Add(-1)
	if err := s.welcome(crowded); err != nil {
		return err
	}
	known()
	for {
		_ = tcp.SetReadDeadline(time.Now().Add(laneAbandoned))
		if err := s.next(h); err != nil {
			return err
		}
	}
}

// read returns the next request, or errKeepAlive for the cancellation of one.
func (s *session) read() (id uint32, req *request, err error) {
	req = new(request)
	id, body, err := readMessage(s.conn, req)
	switch {
	case body != nil && body.N > 0:
		return id, nil, errors.New("a request has a body")
	case err != nil:
		return id, nil, err
	case req.Protocol != protocol:
		return id, nil, Unsupported
	}
	return id, req, req.check()
}

func (s *session) welcome(crowded bool) error {
	_, req, err := s.read()
	switch {
	case err != nil:
		return err
	case req.Hello == nil:
		return errors.New("a lane does not start with a greeting")
	case crowded:
		return errors.Join(Busy, s.respond(s.ctx, greeting, &reply{Refusal: Busy}, nil))
	}
	r, tcp := reply{Lane: BulkTLS}, s.conn.tcp
	if s.own.Lane == BulkTCP && *req.Hello == (laneHello{true, endOf(tcp.RemoteAddr()), endOf(tcp.LocalAddr())}) {
		r.Lane = BulkTCP
	}
	// The choice applies from the next message on.
	err = s.respond(s.ctx, greeting, &r, ballast[:welcomeSize])
	s.conn.clear = r.Lane == BulkTCP
	return err
}

// next starts or cancels one call.
func (s *session) next(h Handler) error {
	id, req, err := s.read()
	if errors.Is(err, errKeepAlive) {
		s.leave(id)
		return nil
	} else if err != nil {
		return err
	}
	ctx, ok := s.enter(id)
	if !ok {
		return s.respond(s.ctx, id, &reply{Refusal: Busy}, nil)
	}
	s.tasks.Go(func() {
		stack.Grow()
		defer s.leave(id)
		if err := s.serve(ctx, id, req, h); err != nil {
			s.log.Debug("a call from a peer failed", "peer", s.conn.tcp.RemoteAddr(), "error", err)
		}
	})
	return nil
}

func (s *session) enter(id uint32) (context.Context, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// An asker keeps to half of this, but may have had a reply whose call has not yet left.
	if len(s.calls) >= 2*maxStreams || s.calls[id] != nil {
		return nil, false
	}
	ctx, cancel := context.WithTimeout(s.ctx, s.patience())
	s.calls[id] = cancel
	if s.keepAlives == nil {
		s.keepAlives = time.AfterFunc(keepAliveEvery, s.keepAlive)
	}
	return ctx, true
}

func (s *session) leave(id uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cancel := s.calls[id]; cancel != nil {
		cancel()
		delete(s.calls, id)
	}
}

// keepAlive speaks for all the calls that wait, as long as there are any.
func (s *session) keepAlive() {
	s.mu.Lock()
	if len(s.calls) == 0 {
		s.keepAlives = nil
		s.mu.Unlock()
		return
	}
	timer := s.keepAlives
	s.mu.Unlock()
	if s.conn.send(s.ctx, s.patience(), greeting, keepAlive[:], nil) == nil {
		timer.Reset(keepAliveEvery)
	}
}

// serve holds the connection only while it sends, so a parked call delays no other.
func (s *session) serve(ctx context.Context, id uint32, req *request, h Handler) error {
	switch f := req.Forward; {
	case f != nil:
		err := h.Serve(ctx, req.From, *f, func(data []byte, sums []pagemesh.Sum) error {
			return s.respond(ctx, id, &reply{Data: f.header(sums)}, data)
		})
		if err == nil || errors.Is(ctx.Err(), context.Canceled) {
			return err
		}
		refusal, refused := errors.AsType[Refusal](err)
		if !refused {
			refusal = Busy
		}
		return s.respond(s.ctx, id, &reply{Refusal: refusal}, nil)
	case req.Ballast:
		return s.respond(ctx, id, &reply{}, ballast[:])
	case req.Ping:
		return s.respond(ctx, id, &reply{}, nil)
	}
	return s.respond(ctx, id, &reply{Refusal: Unsupported}, nil)
}

func (s *session) respond(ctx context.Context, id uint32, r *reply, body []byte) error {
	frame, err := encodeFrame(r)
	if err != nil {
		return err
	}
	return s.conn.send(ctx, s.patience(), id, frame, body)
}
