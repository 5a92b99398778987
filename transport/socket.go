package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/quic-go/quic-go"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/nic"
)

// socketBuffer is what QUIC needs to ride out a pause of its reader.
const socketBuffer = 7 << 20

// socket is QUIC's UDP socket. A net.UDPConn would do, but most of the CPU would go into waking threads:
//   - Go's poller wakes one whenever a packet has left. So it watches an epoll of ours, which reports arrivals alone.
//   - Each system call wakes Go's monitor thread. So those that cannot block are made raw.
//   - Packets are read one by one. Here the kernel joins them.
type socket struct {
	file, epoll  *os.File
	raw, arrival syscall.RawConn // of those two
	local        *net.UDPAddr
	family       int
	zones        sync.Map // from the name of an interface to its index
	inbox        inbox
	// fd is file's. Going through raw would allocate for each packet.
	fd      int
	closing sync.RWMutex // is shared by writers, so that fd is not closed under them
	closed  bool
}

var _ quic.OOBCapablePacketConn = (*socket)(nil)

func listenUDP(addr netip.AddrPort, device string) (*socket, error) {
	config := net.ListenConfig{Control: nic.Pin(device)}
	conn, err := config.ListenPacket(context.Background(), "udp", net.UDPAddrFromAddrPort(addr).String()) // which takes one without an IP
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	raw, err := conn.(*net.UDPConn).SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &socket{local: conn.LocalAddr().(*net.UDPAddr)}
	if err := control(raw, s.adopt); err != nil {
		return nil, errors.Join(fmt.Errorf("prepare the UDP socket: %w", err), s.Close())
	}
	return s, nil
}

// adopt takes a duplicate of a socket, which Go's poller leaves alone because it blocks.
func (s *socket) adopt(original int) error {
	fd, err := unix.FcntlInt(uintptr(original), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	blocking := unix.SetNonblock(fd, false)
	s.fd, s.file = fd, os.NewFile(uintptr(fd), "udp")
	s.inbox.poll = s.poll
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	polled := unix.SetNonblock(epoll, true)
	s.epoll = os.NewFile(uintptr(epoll), "epoll")
	s.raw, _ = s.file.SyscallConn() // these fail only for a nil file
	s.arrival, _ = s.epoll.SyscallConn()
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1) // without it, packets come singly
	s.family, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
	return errors.Join(blocking, polled, err,
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 1}),
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN}))
}

func control(raw syscall.RawConn, do func(fd int) error) (err error) {
	if raw.Control(func(fd uintptr) { err = do(int(fd)) }) != nil {
		return net.ErrClosed
	}
	return err
}

// WriteMsgUDP sends a packet, or a run of them that the kernel splits.
func (s *socket) WriteMsgUDP(b, oob []byte, addr *net.UDPAddr) (n, oobn int, err error) {
	var name unix.RawSockaddrInet6
	header := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&name)), Iov: &unix.Iovec{Base: unsafe.SliceData(b)}, Iovlen: 1, Control: unsafe.SliceData(oob)}
	header.Iov.SetLen(len(b))
	header.SetControllen(len(oob))
	if header.Namelen, err = s.encodeAddr(addr, &name); err != nil {
		return 0, 0, err
	}
	s.closing.RLock()
	defer s.closing.RUnlock()
	if s.closed {
		return 0, 0, net.ErrClosed
	}
	_, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&header)), unix.MSG_DONTWAIT)
	if errno == unix.EAGAIN {
		_, _, errno = unix.Syscall(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&header)), 0)
	}
	if errno == 0 || errno == unix.EAGAIN || errno == unix.EINTR { // QUIC sends again what is lost
		return len(b), len(oob), nil
	}
	return 0, 0, os.NewSyscallError("sendmsg", errno) // QUIC knows a failure of offload by this type
}

func (s *socket) WriteTo(b []byte, addr net.Addr) (int, error) {
	n, _, err := s.WriteMsgUDP(b, nil, addr.(*net.UDPAddr))
	return n, err
}

// Close closes the epoll first, which waits for the reader.
func (s *socket) Close() error {
	s.closing.Lock()
	defer s.closing.Unlock()
	s.closed = true
	return errors.Join(s.epoll.Close(), s.file.Close())
}

func (s *socket) LocalAddr() net.Addr                   { return s.local }
func (s *socket) SyscallConn() (syscall.RawConn, error) { return s.raw, nil }
func (s *socket) SetReadDeadline(t time.Time) error     { return s.epoll.SetReadDeadline(t) }

// QUIC reads with ReadBatch, has no deadline for writes, and finds the buffers grown already.

func (s *socket) ReadFrom([]byte) (int, net.Addr, error) { return 0, nil, errors.ErrUnsupported }
func (s *socket) SetDeadline(time.Time) error            { return errors.ErrUnsupported }
func (s *socket) SetWriteDeadline(time.Time) error       { return errors.ErrUnsupported }
func (s *socket) SetReadBuffer(int) error                { return nil }
func (s *socket) SetWriteBuffer(int) error               { return nil }
func (s *socket) ReadMsgUDP(_, _ []byte) (n, oobn, flags int, addr *net.UDPAddr, err error) {
	return 0, 0, 0, nil, errors.ErrUnsupported
}

// CheckBuffers reports whether this process can have the socket buffers that an endpoint wants.
func CheckBuffers() error {
	s, err := listenUDP(netip.AddrPortFrom(netip.IPv4Unspecified(), 0), "")
	if err != nil {
		return err
	}
	defer s.Close()
	return control(s.raw, growBuffers)
}

// BufferCure is the command that allows an endpoint its socket buffers.
var BufferCure = fmt.Sprintf("sysctl -w net.core.rmem_max=%d net.core.wmem_max=%[1]d", socketBuffer)

// growBuffers uses root's right to pass the system's limit, and checks the result.
func growBuffers(fd int) (small error) {
	for force, plain := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, force, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, socketBuffer) // checked below
		}
		if size, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, plain); size < socketBuffer {
			small = cmp.Or(small, fmt.Errorf("got %d bytes of %d", size, socketBuffer))
		}
	}
	return small
}
