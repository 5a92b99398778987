package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/wait"
)

// ErrClosed is the error of a call whose other end is gone.
var ErrClosed = errors.New("the link between supervisor and worker has closed")

// maxTold bounds the messages of Tell that wait to be sent.
const maxTold = 1024

// Handler answers a message, in a goroutine of its own. It owns the descriptors.
type Handler func(m Message, files []int) (Message, error)

// Conn is one end of a link. It is safe for concurrent use.
type Conn struct {
	socket  *net.UnixConn
	closed  chan struct{}
	told    chan Message
	writing sync.Mutex

	mu      sync.Mutex // guards the rest
	lastID  uint64
	waiting map[uint64]chan frame
}

func newConn(socket *net.UnixConn) *Conn {
	return &Conn{socket: socket, closed: make(chan struct{}), told: make(chan Message, maxTold), waiting: map[uint64]chan frame{}}
}

// Dial makes a worker's link, and sends the supervisor its other end. Each worker has its own, so none reads what was meant for the last.
func Dial(rendezvousFD int) (*Conn, error) {
	duplicate, err := unix.FcntlInt(uintptr(rendezvousFD), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("find the supervisor: %w", err)
	}
	rendezvous, err := adopt(duplicate)
	if err != nil {
		return nil, fmt.Errorf("find the supervisor: %w", err)
	}
	defer rendezvous.Close()
	own, other, err := Pair()
	if err != nil {
		return nil, err
	}
	defer other.Close()
	if err := sendWord(rendezvous, uint32(os.Getpid()), []int{int(other.Fd())}); err != nil {
		return nil, errors.Join(err, own.Close())
	}
	return newConn(own), nil
}

// Accept returns the link of the next worker, and its process id.
func Accept(rendezvous *net.UnixConn) (*Conn, int, error) {
	pid, files, err := receiveWord(rendezvous)
	if err != nil {
		return nil, 0, err
	}
	if len(files) != 1 {
		CloseAll(files)
		return nil, 0, errors.New("the worker has sent no link")
	}
	socket, err := adopt(files[0])
	if err != nil {
		return nil, 0, err
	}
	return newConn(socket), int(pid), nil
}

// Serve takes messages and replies until the link closes. It returns nil if either end has closed it.
func (c *Conn) Serve(handle Handler) error {
	defer close(c.closed)
	defer c.Close()
	go c.sendTold()
	for {
		f, files, err := readFrame(c.socket)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, net.ErrClosed) || errors.Is(err, unix.ECONNRESET) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the link between supervisor and worker: %w", err)
		}
		if f.Reply {
			CloseAll(files)
			if waiter := c.claim(f.ID); waiter != nil {
				waiter <- f
			}
			continue
		}
		go func() {
			answer, err := handle(f.Message, files)
			reply := frame{ID: f.ID, Reply: true, Message: answer}
			if err != nil {
				reply.Error = err.Error()
			}
			if f.ID != 0 {
				_ = c.write(reply, nil) // fails only if the caller is gone
			}
		}()
	}
}

// Close ends the link and its calls.
func (c *Conn) Close() { _ = c.socket.Close() }

// Closed is closed when Serve has returned.
func (c *Conn) Closed() <-chan struct{} { return c.closed }

// Tell sends a message that needs no reply, and never waits. It is lost if the other end is gone, or is far behind.
func (c *Conn) Tell(m Message) { wait.Offer(c.told, m) }

func (c *Conn) sendTold() {
	for {
		select {
		case m := <-c.told:
			_ = c.write(frame{Message: m}, nil) // fails only if the other end is gone
		case <-c.closed:
			return
		}
	}
}

// Watch pings the other end at a pace, until the link closes. It calls silent when a ping
// outlasts its patience, and back when that ping has been answered after all, or the link has closed.
func (c *Conn) Watch(every, patience time.Duration, silent, back func()) {
	ping := func() { _, _ = c.Call(context.Background(), Message{Ping: true}) } // a refusal is an answer too
	watch(c.closed, ping, every, patience, silent, back)
}

func watch(closed <-chan struct{}, ping func(), every, patience time.Duration, silent, back func()) {
	// Patience is spent in steps, so that a freeze of this process does not count against the other.
	const steps = 10
	for !wait.For(closed, every) {
		answered, left := wait.Go(ping), steps
		for left > 0 && !wait.For(answered, patience/steps) {
			left--
		}
		if left == 0 {
			silent()
			<-answered
			back()
		}
	}
}

// Call sends a message, with copies of the descriptors, and returns the reply.
func (c *Conn) Call(ctx context.Context, m Message, files ...int) (Message, error) {
	waiter := make(chan frame, 1)
	c.mu.Lock()
	c.lastID++
	id := c.lastID
	c.waiting[id] = waiter
	c.mu.Unlock()
	defer c.claim(id)

	// The write blocks if the other end is frozen.
	written := make(chan error, 1)
	go func() { written <- c.write(frame{ID: id, Message: m}, files) }()
	for {
		select {
		case err := <-written:
			if _, sent := errors.AsType[*net.OpError](err); sent {
				return Message{}, fmt.Errorf("%w: %w", ErrClosed, err)
			} else if err != nil {
				return Message{}, err
			}
		case reply := <-waiter:
			return reply.result()
		case <-c.closed:
			if len(waiter) > 0 {
				return (<-waiter).result()
			}
			return Message{}, ErrClosed
		case <-ctx.Done():
			return Message{}, context.Cause(ctx)
		}
	}
}

func (f frame) result() (Message, error) {
	if f.Error != "" {
		return Message{}, errors.New(f.Error)
	}
	return f.Message, nil
}

func (c *Conn) claim(id uint64) chan frame {
	c.mu.Lock()
	defer c.mu.Unlock()
	waiter := c.waiting[id]
	delete(c.waiting, id)
	return waiter
}

func (c *Conn) write(f frame, files []int) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	return writeFrame(c.socket, f, files)
}
