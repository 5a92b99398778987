package transport

import (
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// maxStrangers bounds the connections that have yet to prove the key. Others wait in the kernel.
	maxStrangers = 128
	// laneAbandoned is the silence after which an asker is taken to be gone. A live one has closed an idle lane by then.
	laneAbandoned = 5 * laneIdle
	// laneHandshake bounds the time from a connection's start to the end of the greeting. It allows for a lost SYN.
	laneHandshake = 3 * time.Second
	// welcomeSize fills the largest packet, so that a path that loses those fails before a reader depends on it.
	welcomeSize     = 16 << 10
	smallReadBuffer = 2 << 10
)

// maxUnsent bounds what waits in the kernel behind the bytes in flight, where it can no longer be cancelled or overtaken.
var maxUnsent = [classes]int{bulk: pagemesh.BlockSize, small: maxSmall}

func (e *Endpoint) serveLanes(h Handler) {
	strangers := make(chan struct{}, maxStrangers)
	for e.ctx.Err() == nil {
		strangers <- struct{}{} // Close ends them all
		tcp, err := e.lanes.AcceptTCP()
		if err != nil {
			<-strangers
			wait.For(e.ctx.Done(), sweepEvery) // descriptors may have run out
			continue
		}
		e.tasks.Go(func() {
			known := sync.OnceFunc(func() { <-strangers })
			defer known()
			e.log.Debug("a peer's lane has ended", "peer", tcp.RemoteAddr(), "error", e.serveLane(tcp, known, h))
		})
	}
}

// serveLane calls known once the asker has proved that it has the key.
func (e *Endpoint) serveLane(tcp *net.TCPConn, known func(), h Handler) (err error) {
	r := e.newResponder(e.ctx, tcp, h)
	defer r.end(nil)
	_ = tcp.SetDeadline(time.Now().Add(laneHandshake)) // a failure shows in the read
	if r.wire, err = newLaneWire(tcp, smallReadBuffer, tls.Server, e.laneTLS); err != nil {
		return err
	}
	theirs, err := r.readHello()
	if err != nil {
		return err
	}
	defer e.incomingLanes[theirs.Class].Add(-1)
	if lanes := e.incomingLanes[theirs.Class].Add(1); lanes > maxIncoming {
		return errors.Join(Busy, r.wire.send(r.ctx, e.patience(), greeting, &reply{Refusal: Busy}, nil))
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		// Without it, the lane works too.
		_ = control(raw, func(fd int) error {
			return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent[theirs.Class])
		})
	}
	welcome := reply{Lane: BulkTLS}
	if e.own.Lane == BulkTCP && *theirs == (hello{true, endOf(tcp.RemoteAddr()), endOf(tcp.LocalAddr()), theirs.Class}) {
		welcome.Lane = BulkTCP
	}
	if err := r.wire.send(r.ctx, e.patience(), greeting, &welcome, ballast[:welcomeSize]); err != nil {
		return err
	}
	r.wire.clear = welcome.Lane == BulkTCP // from the next message on
	known()
	r.expectMore()
	return r.run()
}
