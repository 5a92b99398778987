// Package fusedev carries requests from /dev/fuse to a file system, and keeps
// them across the worker's death.
//
// go-fuse decodes and dispatches each request, but the reading is ours, for
// three reasons:
//   - A request is read straight into a journal that outlives the worker. The
//     next worker finds it there, on any kernel, and knows whether it is in doubt.
//   - A caller that is killed while the origin hangs must be answered although
//     its handler is stuck.
//   - The kernel sends RELEASE in the background. One reader at a time keeps
//     the requests in order, so a later one can wait for it.
//
// The goroutine that has read a request serves it, and another reads meanwhile: see readLock.
package fusedev

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/buffer"
)

const (
	// MaxTransfer is the size of the largest READ or WRITE.
	MaxTransfer = buffer.Max
	// MaxBackground bounds read-ahead, write-back and RELEASE together. What is beyond it waits in the kernel,
	// behind the READs of a server that may be stuck, and later requests overtake it. So they wait here instead.
	MaxBackground = MaxRequests / 4
)

// Node is the kernel's name for an inode.
type Node uint64

// Unique is the kernel's name for a request.
type Unique uint64

// FileSystem answers the requests.
type FileSystem interface {
	fuse.RawFileSystem
	// Room returns what bounds the bytes of a node's READs in progress. Others wait for it.
	Room(Node) *semaphore.Weighted
}

// Conn serves one FUSE connection.
type Conn struct {
	device  *os.File
	fd      int
	journal *journal
	server  *fuse.ProtocolServer
	log     *slog.Logger
	onInit  func()
	fs      FileSystem
	// patience is Timeouts.Patience.
	patience time.Duration

	reading  readLock
	frozen   atomic.Bool   // no more requests are read
	inDoubt  atomic.Uint64 // a copy of the journal's, which can be read after Close
	ended    chan struct{}
	endOnce  sync.Once
	tasks    sync.WaitGroup
	activity chan struct{}
	// commits has a place for every request. A committed call holds one, and Drain takes all.
	commits *semaphore.Weighted
	drained bool // for the goroutine that hands over
	// replies is held shared around each write to the device, and for good by Freeze.
	replies sync.RWMutex
	// closing guards closed. It is held shared around each notification, since peers may ask for pages after Close.
	closing sync.RWMutex
	closed  bool
	// bySlot has the Call of each slot, for whoever has the slot.
	bySlot         [MaxRequests]*Call
	freeRetrievals sync.Pool

	mu         sync.Mutex // guards the rest; nothing blocks under it
	calls      map[Unique]*Call
	releases   map[*Call]struct{}
	releasing  atomic.Int32 // len(releases), which an open can read without the lock
	retrievals map[Unique]*retrieval
	retrieval  Unique
}

// Open takes over a connection's device and its journal, which is empty for the first worker.
func Open(device, journalFile *os.File, log *slog.Logger) (*Conn, error) {
	j, err := openJournal(journalFile)
	if err != nil {
		return nil, err
	}
	c := &Conn{
		device: device, fd: int(device.Fd()), journal: j, log: log, patience: ReadTimeouts().Patience(),
		ended: make(chan struct{}), activity: make(chan struct{}, 1), commits: semaphore.NewWeighted(MaxRequests),
		calls: map[Unique]*Call{}, releases: map[*Call]struct{}{}, retrievals: map[Unique]*retrieval{},
		retrieval: Unique(rand.Uint64()), // answers to the last worker's may still arrive
	}
	if err := c.reading.open(c.fd); err != nil {
		return nil, errors.Join(err, j.close(), device.Close())
	}
	// The last worker may have frozen it.
	if err := unix.SetNonblock(c.fd, false); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Serve answers requests until the mount is gone. It calls onInit when the
// kernel has accepted the connection, which only the first worker sees.
func (c *Conn) Serve(fs FileSystem, onInit func()) {
	c.fs, c.onInit = fs, onInit
	c.server = fuse.NewProtocolServer(fs, &fuse.MountOptions{
		MaxWrite:      MaxTransfer,
		MaxBackground: MaxBackground,
		EnableLocks:   true,
		// The origin applies the umask, or a default ACL, and clears set-id bits itself.
		ExtraCapabilities: fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 |
			fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_READDIRPLUS_AUTO | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger:               slog.NewLogLogger(c.log.Handler(), slog.LevelDebug),
		PanicHandler:         crash,
	})
	c.replay()
	c.tasks.Go(c.watch)
	c.reading.unlock()
	c.reading.standbys.Add(1)
	c.tasks.Go(c.standBy)
	<-c.ended
	c.tasks.Wait()
}

// crash ends the worker. After a panic its tables are suspect, and the next worker rebuilds them.
func crash(cause any) fuse.Status { panic(cause) }

// Close frees the connection's resources, once Serve has returned.
func (c *Conn) Close() error {
	c.end(unix.ENODEV) // a retrieval may be waiting for a Serve that never began
	c.closing.Lock()
	defer c.closing.Unlock()
	c.closed = true
	return errors.Join(c.reading.close(), c.journal.close(), c.device.Close())
}

// MapsUncached reports whether the kernel can map a file that is opened with FOPEN_DIRECT_IO, as from 6.6 on. It is for handlers.
func (c *Conn) MapsUncached() bool {
	return c.journal.head.agreed.Load()&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0
}

// accept deals with the requests that take no time, and registers the others.
func (c *Conn) accept(s *slot) *Call {
	switch s.header().Opcode {
	case opInterrupt:
		c.interrupt(Unique((*fuse.InterruptIn)(unsafe.Pointer(s.header())).Unique))
	case opForget, opBatchForget:
		if _, status := c.server.HandleRequest([][]byte{s.request()}, nil); !status.Ok() {
			c.log.Error("cannot decode a FORGET", "status", status)
		}
	case opNotifyReply:
		c.reading.streak = 0 // a peer shares the mount
		if s.header().Length > maxPrompt {
			return c.register(s)
		}
		c.retrieved(s.request())
	default:
		return c.register(s)
	}
	c.journal.free(s)
	return nil
}

func (c *Conn) end(cause error) {
	c.endOnce.Do(func() {
		if !errors.Is(cause, unix.ENODEV) {
			// Callers would hang on a connection that nobody reads. The next worker tries again.
			panic(fmt.Errorf("read /dev/fuse: %w", cause))
		}
		c.frozen.Store(true)
		close(c.ended)
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, call := range c.calls {
			call.cancel()
		}
		for u := range c.retrievals {
			c.failRetrieval(u, unix.ENODEV)
		}
	})
}

// serve runs a request's handler and writes its reply.
func (c *Conn) serve(call *Call) {
	request := call.slot.request()
	switch call.opcode {
	case opNotifyReply:
		c.retrieved(request)
		return
	case opIoctl:
		call.reply(errorReply(call.unique, unix.ENOTTY))
		return
	case opInit:
		c.journal.saveInit(request)
		defer c.onInit()
	}

	// A reply with a payload gets a buffer of its own, which a READ may share with peers.
	out := make([][]byte, 0, 2)
	if size := payloadSize(call.slot); size == 0 {
		call.buffer = buffer.Get(smallReply)
		out = append(out, call.buffer.Bytes())
	} else {
		if call.opcode == opRead {
			room := c.fs.Room(call.node)
			if room.Acquire(call, int64(size)) != nil {
				return
			}
			defer room.Release(int64(size))
		}
		call.buffer = buffer.Get(size)
		out = append(out, call.head[:], call.buffer.Bytes())
	}
	defer call.buffer.Release()

	_, status := c.server.HandleRequest([][]byte{request}, out)
	for _, f := range call.before {
		f()
	}
	if !status.Ok() {
		call.reply(errorReply(call.unique, unix.Errno(status)))
		return
	}
	length := int((*fuse.OutHeader)(unsafe.Pointer(&out[0][0])).Length)
	if call.opcode == opInit {
		ReadTimeouts().ask((*fuse.InitOut)(unsafe.Pointer(&out[0][headerSize])))
		c.journal.head.agreed.Store(uint64((*fuse.InitOut)(unsafe.Pointer(&out[0][headerSize])).Flags2) << 32)
	}
	if len(out) == 1 {
		out[0] = out[0][:length]
	} else {
		out[1] = out[1][:length-headerSize]
	}
	call.reply(out...)
}

// write sends a reply or a notification.
func (c *Conn) write(parts ...[]byte) error {
	c.replies.RLock()
	defer c.replies.RUnlock()
	return write(c.fd, parts...)
}

var _ context.Context = (*Call)(nil)
