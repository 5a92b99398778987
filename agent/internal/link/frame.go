package link

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"
)

const (
	// MaxFrame is the size limit of a message, checked before memory is allocated for it.
	MaxFrame = 16 << 20
	maxFiles = 8
)

// frame is sent as a 32-bit length, which carries any descriptors, and that many bytes of CBOR.
type frame struct {
	// ID pairs a reply with its call. It is 0 if no reply is wanted.
	ID      uint64  `cbor:"1,keyasint,omitempty"`
	Reply   bool    `cbor:"2,keyasint,omitempty"`
	Error   string  `cbor:"3,keyasint,omitempty"`
	Message Message `cbor:"4,keyasint"`
}

// Decoder reads the CBOR of this package's types. Their strings hold paths, which need not be UTF-8.
var Decoder = func() cbor.DecMode {
	mode, err := cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid}.DecMode()
	if err != nil {
		panic(err) // the options are constants
	}
	return mode
}()

func writeFrame(socket *net.UnixConn, f frame, files []int) error {
	body, err := cbor.Marshal(f)
	if err != nil {
		return err
	}
	if len(body) > MaxFrame {
		return tooLarge(len(body))
	}
	if err := sendWord(socket, uint32(len(body)), files); err != nil {
		return err
	}
	_, err = socket.Write(body)
	return err
}

func readFrame(socket *net.UnixConn) (frame, []int, error) {
	length, files, err := receiveWord(socket)
	if err != nil {
		return frame{}, nil, err
	}
	f, err := readBody(socket, length)
	if err != nil {
		CloseAll(files)
		return frame{}, nil, err
	}
	return f, files, nil
}

func readBody(r io.Reader, length uint32) (f frame, err error) {
	if length > MaxFrame {
		return f, tooLarge(int(length))
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r, body); err != nil {
		return f, err
	}
	err = Decoder.Unmarshal(body, &f)
	return f, err
}

func tooLarge(n int) error { return fmt.Errorf("a message has %d bytes; the limit is %d", n, MaxFrame) }

func sendWord(socket *net.UnixConn, word uint32, files []int) error {
	var rights []byte
	if len(files) > 0 {
		rights = unix.UnixRights(files...)
	}
	_, _, err := socket.WriteMsgUnix(binary.BigEndian.AppendUint32(nil, word), rights, nil)
	return err
}

// receiveWord returns descriptors that exec closes.
func receiveWord(socket *net.UnixConn) (word uint32, files []int, err error) {
	var space [4]byte
	rights := make([]byte, unix.CmsgSpace(4*maxFiles))
	n, rightsLength, _, _, err := socket.ReadMsgUnix(space[:], rights)
	if err != nil {
		return 0, nil, err
	}
	controls, err := unix.ParseSocketControlMessage(rights[:rightsLength])
	if err == nil && len(controls) > 0 {
		files, err = unix.ParseUnixRights(&controls[0])
	}
	if err == nil {
		_, err = io.ReadFull(socket, space[n:])
	}
	if err != nil {
		CloseAll(files)
		return 0, nil, err
	}
	return binary.BigEndian.Uint32(space[:]), files, nil
}

// CloseAll closes descriptors that nothing was written to.
func CloseAll(files []int) {
	for _, fd := range files {
		_ = unix.Close(fd)
	}
}

// Pair returns the ends of a new socket: one to use, and one to give away.
func Pair() (*net.UnixConn, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("make a socket: %w", err)
	}
	other := os.NewFile(uintptr(fds[1]), "link")
	own, err := adopt(fds[0])
	if err != nil {
		return nil, nil, errors.Join(err, other.Close())
	}
	return own, other, nil
}

// adopt takes over a socket, also if it fails.
func adopt(fd int) (*net.UnixConn, error) {
	file := os.NewFile(uintptr(fd), "link")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(errors.New("the link is not a Unix socket"), conn.Close())
	}
	return socket, nil
}
