package transport

import (
	"encoding/binary"
	"net"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	// inboxRuns is how many runs of packets one system call reads.
	inboxRuns = 8
	// yieldEvery is half of the packets that a QUIC connection queues before it drops them.
	yieldEvery = 128
)

// inbox holds what the kernel has handed over and QUIC has not yet read. QUIC reads from one goroutine.
type inbox struct {
	headers [inboxRuns]struct {
		unix.Msghdr
		length uint32
	}
	runs [inboxRuns]struct {
		name unix.RawSockaddrInet6
		part unix.Iovec
		oob  [128]byte
	}
	data       *[inboxRuns][1 << 16]byte
	next, read int // of the runs

	// The run that is being split.
	rest, oob []byte
	segment   int
	from      *net.UDPAddr
	fromName  unix.RawSockaddrInet6

	// poll is socket.poll. It is bound once, since that allocates.
	poll    func(uintptr) bool
	failure error
	packets int // since the reader last let others run
}

// ReadBatch gives QUIC the next packets, and waits if there are none.
func (s *socket) ReadBatch(messages []ipv4.Message, _ int) (n int, err error) {
	in := &s.inbox
	if in.packets >= yieldEvery {
		in.packets = 0
		runtime.Gosched()
	}
	for n < len(messages) {
		switch {
		case len(in.rest) > 0:
			m, size := &messages[n], min(in.segment, len(in.rest))
			m.N, m.NN, m.Addr = copy(m.Buffers[0], in.rest[:size]), copy(m.OOB, in.oob), in.from
			in.rest = in.rest[size:]
			in.packets++
			n++
		case in.next < in.read:
			in.open()
		case n > 0:
			return n, nil
		default:
			if err := s.refill(); err != nil {
				return 0, err
			}
		}
	}
	return n, nil
}

// open starts on the next run.
func (in *inbox) open() {
	header, run := &in.headers[in.next], &in.runs[in.next]
	in.rest, in.oob = in.data[in.next][:header.length], run.oob[:header.Controllen]
	if run.name != in.fromName {
		in.from, in.fromName = decodeAddr(&run.name), run.name
	}
	in.segment = len(in.rest)
	in.next++
	for oob := in.oob; len(oob) > 0; {
		h, body, rest, err := unix.ParseOneSocketControlMessage(oob)
		if err != nil {
			break
		}
		oob = rest
		if h.Level == unix.IPPROTO_UDP && h.Type == unix.UDP_GRO && len(body) >= 4 {
			in.segment = max(1, int(binary.NativeEndian.Uint32(body)))
		}
	}
}

// refill waits for at least one run.
func (s *socket) refill() error {
	in := &s.inbox
	if in.read < inboxRuns {
		in.packets = 0
	}
	if err := s.arrival.Read(in.poll); err != nil {
		return err
	}
	return in.failure
}

// poll reports whether refill is done.
func (s *socket) poll(uintptr) bool {
	s.inbox.failure = s.inbox.receive(s.fd)
	return s.inbox.failure != nil || s.inbox.read > 0
}

// receive reads the runs that have arrived, if any.
func (in *inbox) receive(fd int) error {
	if in.data == nil {
		in.data = new([inboxRuns][1 << 16]byte)
	}
	for i := range in.runs {
		run, h := &in.runs[i], &in.headers[i].Msghdr
		run.part.Base = &in.data[i][0]
		run.part.SetLen(len(in.data[i]))
		*h = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&run.name)), Namelen: unix.SizeofSockaddrInet6, Iov: &run.part, Iovlen: 1, Control: &run.oob[0]}
		h.SetControllen(len(run.oob))
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&in.headers)), inboxRuns, unix.MSG_DONTWAIT, 0, 0)
	in.next, in.read = 0, max(0, int(n))
	if errno != 0 && errno != unix.EAGAIN {
		return os.NewSyscallError("recvmmsg", errno)
	}
	return nil
}
