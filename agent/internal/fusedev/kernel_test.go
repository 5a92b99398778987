package fusedev

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"
)

const (
	opGetAttr = 3
	opOpen    = 14
	patience  = time.Minute
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for", what)
		}
	}
}

// kernel is the other end of a pair of sockets that stands for the device.
type kernel struct {
	t      testing.TB
	fd     int
	last   uint64
	thread uint32
	in     []byte
	hangUp func()
}

func newJournal(t testing.TB) *os.File {
	fd, err := unix.MemfdCreate("journal", unix.MFD_CLOEXEC)
	must(t, err)
	file := os.NewFile(uintptr(fd), "journal")
	t.Cleanup(func() { _ = file.Close() })
	return file
}

// connect returns a connection that is not being served yet. The journal stays open when that is closed.
func connect(t testing.TB, journal *os.File) (*Conn, *kernel) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	must(t, unix.SetsockoptTimeval(ends[1], unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(int64(patience)))))
	duplicate, err := unix.Dup(int(journal.Fd()))
	must(t, err)
	c, err := Open(os.NewFile(uintptr(ends[0]), "device"), os.NewFile(uintptr(duplicate), "journal"), slog.New(slog.DiscardHandler))
	must(t, err)
	c.patience = 0 // whatever this machine's sysctls say
	t.Cleanup(func() {
		_ = c.Close() // the test may have done it
		_ = unix.Close(ends[1])
	})
	return c, &kernel{t: t, fd: ends[1], thread: uint32(os.Getpid()), in: make([]byte, 2*maxPrompt)}
}

// fileSystem gives every request that it knows to one function.
type fileSystem struct {
	fuse.RawFileSystem
	conn   *Conn
	room   *semaphore.Weighted
	handle func(*Call)
}

func (fs *fileSystem) Room(Node) *semaphore.Weighted { return fs.room }

func (fs *fileSystem) serve(h *fuse.InHeader) fuse.Status {
	call := fs.conn.Call(h)
	if call.Unique() != Unique(h.Unique) {
		return fuse.EINVAL
	}
	fs.handle(call)
	return fuse.OK
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, _ *fuse.AttrOut) fuse.Status {
	return fs.serve(&in.InHeader)
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, _ *fuse.OpenOut) fuse.Status {
	return fs.serve(&in.InHeader)
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { fs.serve(&in.InHeader) }

func (fs *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, into []byte) (fuse.ReadResult, fuse.Status) {
	return Filled(copy(into, "pages")), fs.serve(&in.InHeader)
}

// serve serves a connection until the kernel hangs up, as it does at the end of the test.
func (k *kernel) serve(c *Conn, handle func(*Call)) {
	var server sync.WaitGroup
	server.Go(func() {
		c.Serve(&fileSystem{fuse.NewDefaultRawFileSystem(), c, semaphore.NewWeighted(MaxTransfer), handle}, func() {})
	})
	k.hangUp = func() {
		_ = unix.Shutdown(k.fd, unix.SHUT_WR) // fails only if it has been done
		server.Wait()
	}
	k.t.Cleanup(k.hangUp)
}

// mounted returns a connection that has been accepted. Calls may hold the lock for reading for maxHold.
func mounted(t testing.TB, maxHold time.Duration, handle func(*Call)) (*Conn, *kernel) {
	c, k := connect(t, newJournal(t))
	c.reading.maxHold = maxHold
	k.serve(c, handle)
	k.accept()
	return c, k
}

func (k *kernel) accept() {
	k.wantReply(send(k, opInit, 0, fuse.InitIn{Major: 7, Minor: 38}), 0)
}

func raw[T any](v *T) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }

// send fills in the header that a request starts with, and returns its Unique.
func send[T any](k *kernel, opcode uint32, node Node, request T) uint64 {
	k.last += 2
	h := (*fuse.InHeader)(unsafe.Pointer(&request))
	*h = fuse.InHeader{Length: uint32(unsafe.Sizeof(request)), Opcode: opcode, Unique: k.last, NodeId: uint64(node), Caller: fuse.Caller{Pid: k.thread}}
	if opcode == opRelease {
		h.Pid = 0
	}
	_, err := unix.Write(k.fd, raw(&request))
	must(k.t, err)
	return k.last
}

func (k *kernel) getAttr(node Node) uint64 { return send(k, opGetAttr, node, fuse.GetAttrIn{}) }

func (k *kernel) receive() (head fuse.OutHeader, body []byte) {
	k.t.Helper()
	n, err := unix.Read(k.fd, k.in)
	for errors.Is(err, unix.EINTR) {
		n, err = unix.Read(k.fd, k.in)
	}
	must(k.t, err)
	copy(raw(&head), k.in)
	if int(head.Length) != n {
		k.t.Fatalf("a message of %d bytes has the header %+v", n, head)
	}
	return head, k.in[headerSize:n]
}

func (k *kernel) wantReply(unique uint64, errno unix.Errno) (body []byte) {
	k.t.Helper()
	head, body := k.receive()
	if head.Unique != unique || head.Status != -int32(errno) {
		k.t.Fatalf("the reply is %+v, want errno %d for request %d", head, errno, unique)
	}
	return body
}

// wantRetrieve returns the next message, which must be a NOTIFY_RETRIEVE.
func (k *kernel) wantRetrieve() (ask fuse.NotifyRetrieveOut) {
	k.t.Helper()
	head, body := k.receive()
	if head.Status != -fuse.NOTIFY_RETRIEVE_CACHE {
		k.t.Fatalf("the message is %+v", head)
	}
	copy(raw(&ask), body)
	return ask
}

func (k *kernel) answer(ask fuse.NotifyRetrieveOut, pages []byte) {
	var in fuse.NotifyRetrieveIn
	in.InHeader = fuse.InHeader{Length: uint32(len(raw(&in)) + len(pages)), Opcode: opNotifyReply, Unique: ask.NotifyUnique}
	_, err := unix.Write(k.fd, slices.Concat(raw(&in), pages))
	must(k.t, err)
}

// withWatcher runs a test on a fake clock. That cannot stand a thread in read, so nothing reads the device.
func withWatcher(t *testing.T, test func(*testing.T, *Conn, *kernel)) {
	synctest.Test(t, func(t *testing.T) {
		c, k := connect(t, newJournal(t))
		c.tasks.Go(c.watch)
		defer c.tasks.Wait()
		defer c.end(unix.ENODEV)
		test(t, c, k)
	})
}

// arrive puts a request into the journal, as a reader does, and returns its call.
func arrive(t *testing.T, c *Conn, h fuse.InHeader) *Call {
	s, err := c.journal.take()
	must(t, err)
	h.Length = uint32(unsafe.Sizeof(fuse.GetAttrIn{}))
	*s.header() = h
	s, err = c.journal.start(s)
	must(t, err)
	return c.accept(s)
}
