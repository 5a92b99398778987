package fusedev

import (
	"context"
	"errors"
	"os"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

type retrieval struct {
	into []byte
	n    chan int
}

// Retrieve copies a node's cached pages, up to the first that is missing. It
// locks no page, so it never waits for a READ.
func (c *Conn) Retrieve(ctx context.Context, node Node, offset int64, into []byte) (int, error) {
	r := &retrieval{into, make(chan int, 1)}
	c.mu.Lock()
	c.retrieval++
	u := c.retrieval
	c.retrievals[u] = r
	c.mu.Unlock()

	ask := fuse.NotifyRetrieveOut{NotifyUnique: uint64(u), Nodeid: uint64(node), Offset: uint64(offset), Size: uint32(len(into))}
	err := c.notify(fuse.NOTIFY_RETRIEVE_CACHE, bytesOf(&ask))
	if err == nil {
		select {
		case n := <-r.n:
			return n, nil
		case <-ctx.Done():
			err = ctx.Err()
		case <-c.ended:
			err = unix.ENODEV
		}
	}
	if c.claim(u) == nil {
		return <-r.n, nil // the answer is being copied
	}
	if errors.Is(err, unix.ENOENT) {
		return 0, nil // the kernel has dropped the inode
	}
	return 0, err
}

func (c *Conn) claim(u Unique) *retrieval {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.retrievals[u]
	delete(c.retrievals, u)
	return r
}

func (c *Conn) retrieved(request []byte) {
	answer := (*fuse.NotifyRetrieveIn)(unsafe.Pointer(&request[0]))
	if r := c.claim(Unique(answer.Unique)); r != nil {
		r.n <- copy(r.into, request[unsafe.Sizeof(*answer):])
	}
}

// Expire makes the kernel ask for a node's attributes before it uses them again. It waits for nothing.
func (c *Conn) Expire(node Node) {
	// It fails if the kernel has dropped the inode, and so its attributes.
	_ = c.notify(fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: uint64(node), Off: -1}))
}

// notify is safe after Close too: peers may still be asking for pages then.
func (c *Conn) notify(code int32, body []byte) error {
	c.replies.RLock()
	defer c.replies.RUnlock()
	return notify(c.device, code, body)
}

func notify(device *os.File, code int32, body []byte) error {
	raw, err := device.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = write(int(fd), notification(code, body)...) }); closed != nil {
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
