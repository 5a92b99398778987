package floor

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// An extent is all of a request to a holder. The reply is the bytes alone, and replies keep the order of the requests.
type extent struct {
	file, length uint32
	offset       int64
}

// A socket is a TCP socket in blocking mode.
type socket int

func newSocket() (socket, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return 0, err
	}
	// An accepted socket inherits these.
	return socket(fd), errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
}

func sockaddr(a netip.AddrPort) unix.Sockaddr {
	return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
}

// connect waits for the holder to listen.
func connect(holder netip.AddrPort) (s socket, err error) {
	err = poll.Until(func() (err error) {
		if s, err = newSocket(); err != nil {
			return poll.Hopeless(err)
		}
		if err = unix.Connect(int(s), sockaddr(holder)); err != nil {
			unix.Close(int(s))
		}
		return err
	})
	return s, err
}

func acceptOne(address netip.AddrPort) (socket, error) {
	listener, err := newSocket()
	if err != nil {
		return 0, err
	}
	defer unix.Close(int(listener))
	if err := errors.Join(unix.Bind(int(listener), sockaddr(address)), unix.Listen(int(listener), 1)); err != nil {
		return 0, fmt.Errorf("listen at %v: %w", address, err)
	}
	fd, _, err := unix.Accept(int(listener))
	return socket(fd), err
}

// fill receives until buf is full.
func (s socket) fill(buf []byte) error {
	for len(buf) > 0 {
		n, err := call(unix.SYS_RECVFROM, int(s), unsafe.Pointer(&buf[0]), len(buf), unix.MSG_WAITALL)
		if err != nil {
			return err
		} else if n == 0 {
			return io.EOF
		}
		buf = buf[n:]
	}
	return nil
}

func (s socket) ask(e extent) error {
	_, err := call(unix.SYS_WRITE, int(s), unsafe.Pointer(&e), int(unsafe.Sizeof(e)), 0)
	return err
}

func (s socket) sendFile(fd int, e extent) error {
	for end := e.offset + int64(e.length); e.offset < end; {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDFILE, uintptr(s), uintptr(fd), uintptr(unsafe.Pointer(&e.offset)), uintptr(end-e.offset), 0, 0)
		if errno != 0 {
			return errno
		} else if n == 0 {
			return io.ErrUnexpectedEOF
		}
	}
	return nil
}

// serveReader is the holder. The pages that it sends are those that the origin's mount has cached.
func serveReader(o Options) error {
	files, err := o.openAll()
	if err != nil {
		return err
	}
	reader, err := acceptOne(o.Holder)
	for err == nil {
		var e extent
		if err = reader.fill(memoryOf(&e)); err == nil {
			err = reader.sendFile(files[e.file], e)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
