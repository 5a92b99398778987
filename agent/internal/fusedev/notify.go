package fusedev

import (
	"context"
	"errors"
	"os"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/wait"
)

// retrieval is one Retrieve. Whoever takes it out of Conn.retrievals ends it.
type retrieval struct {
	ctx  context.Context
	into []byte
	n    int
	done chan error
	// These are the notification. As variables they would be allocated each time.
	head fuse.OutHeader
	ask  fuse.NotifyRetrieveOut
}

// Retrieve copies a node's cached pages, up to the first that is missing. It locks no page, so it never waits for a READ.
// That is why it leaves ctx to the watcher, and does not call Done, which tells a peer's session that a long wait follows.
func (c *Conn) Retrieve(ctx context.Context, node Node, offset int64, into []byte) (int, error) {
	r, _ := c.freeRetrievals.Get().(*retrieval)
	if r == nil {
		r = &retrieval{done: make(chan error, 1)}
	}
	defer c.freeRetrievals.Put(r)
	r.ctx, r.into, r.n = ctx, into, 0
	c.mu.Lock()
	c.retrieval++
	u := c.retrieval
	c.retrievals[u] = r
	c.mu.Unlock()
	wait.Wake(c.activity)
	c.reading.release(c.reading.holder.Load()) // the answer comes as a request

	var err error = unix.ENODEV
	if !c.frozen.Load() { // else nobody would read the answer
		r.ask = fuse.NotifyRetrieveOut{NotifyUnique: uint64(u), Nodeid: uint64(node), Offset: uint64(offset), Size: uint32(len(into))}
		err = c.notify(&r.head, fuse.NOTIFY_RETRIEVE_CACHE, bytesOf(&r.ask))
	}
	if err != nil {
		c.mu.Lock()
		c.failRetrieval(u, err)
		c.mu.Unlock()
	}
	if err := <-r.done; !errors.Is(err, unix.ENOENT) {
		return r.n, err
	}
	return 0, nil // the kernel has dropped the inode
}

// failRetrieval ends a retrieval, unless its answer has come. The caller holds c.mu.
func (c *Conn) failRetrieval(u Unique, err error) {
	if r := c.retrievals[u]; r != nil {
		delete(c.retrievals, u)
		r.done <- err
	}
}

func (c *Conn) retrieved(request []byte) {
	answer := (*fuse.NotifyRetrieveIn)(unsafe.Pointer(&request[0]))
	c.mu.Lock()
	r := c.retrievals[Unique(answer.Unique)]
	delete(c.retrievals, Unique(answer.Unique))
	c.mu.Unlock()
	if r != nil {
		r.n = copy(r.into, request[unsafe.Sizeof(*answer):])
		r.done <- nil
	}
}

// Expire makes the kernel ask for a node's attributes before it uses them again. It waits for nothing.
func (c *Conn) Expire(node Node) {
	// It fails if the kernel has dropped the inode, and so its attributes.
	_ = c.notify(new(fuse.OutHeader), fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: uint64(node), Off: -1}))
}

func (c *Conn) notify(head *fuse.OutHeader, code int32, body []byte) error {
	c.closing.RLock()
	defer c.closing.RUnlock()
	if c.closed {
		return os.ErrClosed
	}
	return c.write(notification(head, code, body), body)
}

func notify(device *os.File, code int32, body []byte) error {
	raw, err := device.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = write(int(fd), notification(new(fuse.OutHeader), code, body), body) }); closed != nil {
		return closed
	}
	return err
}

// Span is a byte range of a node. A Length of 0 reaches to the end of the file.
type Span struct {
	Node           Node
	Offset, Length int64
	// Size, unless 0, is one to which the file has grown, and Last the byte that it ends in. See Extend.
	Size int64 `cbor:",omitempty"`
	Last byte  `cbor:",omitempty"`
}

// Purge drops a span's pages and the node's attributes, and has dirty pages
// written first.
//
// It waits, unkillably, for the READs and WRITEs of those pages. A worker that
// was killed while in it would never end, so the supervisor makes this call.
func Purge(device *os.File, s Span) error {
	err := notify(device, fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: uint64(s.Node), Off: s.Offset, Length: s.Length}))
	if err == nil {
		err = Extend(device, s)
	}
	if errors.Is(err, unix.ENOENT) {
		return nil // the kernel has dropped the inode
	}
	return err
}

// Extend ends a Purge. It raises the node's size in the kernel's eyes, which only a store of a byte does without a request.
func Extend(device *os.File, s Span) error {
	if s.Size == 0 {
		return nil
	}
	store := fuse.NotifyStoreOut{Nodeid: uint64(s.Node), Offset: uint64(s.Size - 1), Size: 1}
	return notify(device, fuse.NOTIFY_STORE_CACHE, append(bytesOf(&store), s.Last))
}
