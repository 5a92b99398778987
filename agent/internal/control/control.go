// Package control is the talk between the commands and a running agent, over
// two sockets in its run directory. A connection carries one request and one
// reply, both in JSON.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/warm"
)

// Socket is the name of a socket in the run directory.
type Socket string

const (
	// WorkerSocket is open to all users. It names files to root alone.
	WorkerSocket Socket = "control.sock"
	// SupervisorSocket is root's.
	SupervisorSocket Socket = "supervisor.sock"
)

// In returns the socket's path.
func (s Socket) In(runDir string) string { return filepath.Join(runDir, string(s)) }

// MaxRunDir is the length of the longest run directory that a socket's address has room for.
const MaxRunDir = len(unix.RawSockaddrUnix{}.Path) - len(SupervisorSocket) - 2

const (
	// MaxRequest and MaxReply are the size limits. Reading stops at them.
	MaxRequest = 4 << 20
	MaxReply   = 64 << 20
	// maxUserRequest is for users other than root. It has room for MaxStripes.
	maxUserRequest = 128 << 10
	// maxUsersTogether bounds the connections of those users together, and maxEach those of one.
	maxUsersTogether = 128
	maxEach          = 16
	// ioTimeout is how long a client may take to send its request, and to take its reply.
	ioTimeout = 5 * time.Second
)

// Handler answers a request of the given user. ctx ends if the client leaves.
type Handler func(ctx context.Context, r Request, uid uint32) (Reply, error)

// Serve answers requests until the listener is closed.
func Serve(listener net.Listener, handle Handler) {
	users := connections{count: map[uint32]int{}}
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond) // out of descriptors, for now
			continue
		}
		peer, err := peerOf(conn)
		if err != nil || !users.change(peer.Uid, 1) {
			_ = conn.Close()
			continue
		}
		go func() {
			answer(conn, peer.Uid, handle)
			users.change(peer.Uid, -1)
		}()
	}
}

// connections counts those of users other than root.
type connections struct {
	mu    sync.Mutex // guards the rest
	count map[uint32]int
	all   int
}

// change does nothing, and says so, if it would pass a bound.
func (c *connections) change(uid uint32, by int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case uid == 0:
		return true
	case c.all+by > maxUsersTogether || c.count[uid]+by > maxEach:
		return false
	}
	c.all += by
	c.count[uid] += by
	if c.count[uid] == 0 {
		delete(c.count, uid)
	}
	return true
}

func answer(conn net.Conn, uid uint32, handle Handler) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(ioTimeout))
	var reply Reply
	limit := int64(MaxRequest)
	if uid != 0 {
		limit = maxUserRequest
	}
	request, err := decode[Request](conn, limit)
	if err == nil {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		_ = conn.SetDeadline(time.Time{})
		go func() {
			if awaitHangUp(conn) {
				cancel()
			}
		}()
		reply, err = handle(ctx, request, uid)
	}
	if err != nil {
		reply = Reply{Error: err.Error()}
	}
	_ = conn.SetDeadline(time.Now().Add(ioTimeout))
	_ = json.NewEncoder(conn).Encode(reply) // fails only if the client has left
}

// awaitHangUp returns true once the client has closed its end, and false if this end is closed first.
// A client that has only shut down its sending still wants the reply.
func awaitHangUp(conn net.Conn) bool {
	raw, err := rawOf(conn)
	return err == nil && raw.Read(func(fd uintptr) bool {
		fds := []unix.PollFd{{Fd: int32(fd)}}
		for {
			if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
				return fds[0].Revents&unix.POLLHUP != 0
			}
		}
	}) == nil
}

func decode[M Request | Reply](r io.Reader, limit int64) (m M, err error) {
	limited := &io.LimitedReader{R: r, N: limit}
	if err = json.NewDecoder(limited).Decode(&m); err != nil && limited.N == 0 {
		err = fmt.Errorf("a message is over the limit of %d bytes", limit)
	}
	return m, err
}

// rawOf takes a connection of one of the Sockets, which are Unix sockets.
func rawOf(conn net.Conn) (syscall.RawConn, error) { return conn.(*net.UnixConn).SyscallConn() }

func peerOf(conn net.Conn) (unix.Ucred, error) {
	raw, err := rawOf(conn)
	if err != nil {
		return unix.Ucred{}, err
	}
	var cred *unix.Ucred
	closed := raw.Control(func(fd uintptr) { cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(closed, err); err != nil {
		return unix.Ucred{}, err
	}
	return *cred, nil
}

// Listener returns the process that made a socket, if the socket takes connections.
func Listener(runDir string, s Socket) (pid int, listens bool) {
	conn, err := net.Dial("unix", s.In(runDir))
	if err != nil {
		return 0, false
	}
	defer conn.Close()
	peer, _ := peerOf(conn) // 0 is no process
	return int(peer.Pid), true
}

// ErrNoAgent is the error of a request to a run directory in which no agent runs.
var ErrNoAgent = errors.New("no agent runs")

// ErrDropped is the error of a request that the agent took and did not answer.
var ErrDropped = errors.New("the agent closed the connection")

// Ask sends a request to the agent of a run directory.
func Ask(ctx context.Context, runDir string, s Socket, r Request) (Reply, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", s.In(runDir))
	switch {
	case errors.Is(err, os.ErrPermission):
		return Reply{}, fmt.Errorf("only root may do that to the agent in %q; run this with sudo", runDir)
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return Reply{}, fmt.Errorf("%w in %q; start one with pagemesh agent, or name its --run-dir", ErrNoAgent, runDir)
	case err != nil:
		return Reply{}, fmt.Errorf("cannot reach the agent in %q: %w", runDir, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	var reply Reply
	if err = json.NewEncoder(conn).Encode(r); err == nil {
		reply, err = decode[Reply](conn, MaxReply)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return Reply{}, fmt.Errorf("the agent in %q has not answered: %w; see its log", runDir, ctx.Err())
	case err != nil:
		return Reply{}, fmt.Errorf("%w: %w; its worker has died, or you have %d commands running", ErrDropped, err, maxEach)
	case reply.Error != "":
		return Reply{}, errors.New(reply.Error)
	}
	return reply, nil
}

// AskWorker repeats a request that a dying worker has dropped. All of the worker's may be repeated.
func AskWorker(ctx context.Context, runDir string, r Request) (Reply, error) {
	for tries := 1; ; tries++ {
		reply, err := Ask(ctx, runDir, WorkerSocket, r)
		if !errors.Is(err, ErrDropped) || tries == 5 {
			return reply, err
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// DiskOf returns the disk tier of the agent in a run directory.
func DiskOf(runDir string) warm.Disk {
	return func(ctx context.Context, action warm.Action, stripes []OpenStripe) ([]int, error) {
		r := Request{Command: StoreOnDisk, Opened: stripes}
		if action == warm.Evict {
			r.Command = DropFromDisk
		}
		reply, err := AskWorker(ctx, runDir, r)
		return reply.Lacking, err
	}
}
