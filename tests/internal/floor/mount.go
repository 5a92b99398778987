package floor

import (
	"errors"
	"fmt"
	"hash/crc32"
	"path/filepath"
	"slices"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// The kernel's numbers for FUSE's requests.
const (
	opLookup      = 1
	opForget      = 2
	opGetattr     = 3
	opOpen        = 14
	opRead        = 15
	opRelease     = 18
	opInit        = 26
	opInterrupt   = 36
	opBatchForget = 42
)

const (
	page        = 4 << 10
	maxTransfer = 1 << 20
	// firstNode is the node id of the first file. The root has 1.
	firstNode = 2
	// forever is how many seconds the kernel may keep names and attributes.
	forever = 24 * 60 * 60
	// maxMisses bounds the reads that wait for the holder.
	maxMisses = 64
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A miss is a READ that waits for the holder.
type miss struct {
	request uint64
	length  uint32
}

type mount struct {
	device int
	names  []string
	// paths are at the origin, each with a NUL at its end. attrs is indexed by node id.
	paths []*byte
	attrs []fuse.Attr

	hasHolder bool
	holder    socket
	misses    chan miss
	// sum keeps the checksums from being computed for nothing.
	sum uint32

	in, data []byte
}

// serveMount is the reader.
func serveMount(o Options) error {
	m, err := newMount(o)
	for err == nil {
		err = m.step()
	}
	if errors.Is(err, unix.ENODEV) { // it has been unmounted
		return nil
	}
	return err
}

func newMount(o Options) (m *mount, err error) {
	m = &mount{names: o.Files, hasHolder: o.Holder.IsValid(), misses: make(chan miss, maxMisses), in: make([]byte, maxTransfer+page), data: make([]byte, maxTransfer)}
	m.attrs = []fuse.Attr{{}, {Ino: fuse.FUSE_ROOT_ID, Mode: unix.S_IFDIR | 0o755, Nlink: 2}}
	for _, name := range o.Files {
		var st unix.Stat_t
		path := filepath.Join(o.Origin, name)
		if err := unix.Stat(path, &st); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		m.paths = append(m.paths, unsafe.StringData(path+"\x00"))
		m.attrs = append(m.attrs, fuse.Attr{Ino: uint64(len(m.attrs)), Mode: st.Mode, Nlink: 1, Size: uint64(st.Size)})
	}
	if m.hasHolder {
		if m.holder, err = connect(o.Holder); err != nil {
			return nil, fmt.Errorf("connect to the holder: %w", err)
		}
	}
	if m.device, err = unix.Open("/dev/fuse", unix.O_RDWR, 0); err != nil {
		return nil, fmt.Errorf("open /dev/fuse: %w", err)
	}
	options := fmt.Sprintf("fd=%d,allow_other,rootmode=%o,user_id=0,group_id=0", m.device, unix.S_IFDIR)
	if err := unix.Mount("floor", o.At, "fuse.floor", unix.MS_RDONLY, options); err != nil {
		return nil, fmt.Errorf("mount at %s: %v", o.At, err) //nolint:errorlint // ENODEV must not pass for an unmount
	}
	return m, nil
}

// step serves one request, or one reply of the holder. Only while it expects both does it need to poll.
func (m *mount) step() error {
	switch len(m.misses) {
	case 0:
		return m.serveRequest()
	case maxMisses:
		return m.finishMiss()
	}
	ready := [...]unix.PollFd{{Fd: int32(m.device), Events: unix.POLLIN}, {Fd: int32(m.holder), Events: unix.POLLIN}}
	if _, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&ready)), uintptr(len(ready)), 0, 0, 0, 0); errno != 0 {
		return errno
	}
	if ready[0].Revents != 0 { // requests first, so that the holder always has work
		return m.serveRequest()
	}
	return m.finishMiss()
}

func (m *mount) serveRequest() error {
	request := unsafe.Pointer(&m.in[0])
	length, err := call(unix.SYS_READ, m.device, request, len(m.in), 0)
	if err != nil {
		return err
	}
	h := (*fuse.InHeader)(request)
	switch h.Opcode {
	case opOpen:
		return m.open(h)
	case opRead:
		return m.read((*fuse.ReadIn)(request))
	case opRelease:
		_, err := call(unix.SYS_CLOSE, int((*fuse.ReleaseIn)(request).Fh), nil, 0, 0)
		return errors.Join(err, m.reply(h.Unique, 0, nil))
	case opLookup:
		return m.lookup(h, string(m.in[unsafe.Sizeof(*h):length-1]))
	case opGetattr:
		return m.reply(h.Unique, 0, memoryOf(&fuse.AttrOut{AttrValid: forever, Attr: m.attrs[h.NodeId]}))
	case opInit:
		return m.reply(h.Unique, 0, memoryOf(&fuse.InitOut{
			Major: 7, Minor: 35, Flags: fuse.CAP_ASYNC_READ | fuse.CAP_MAX_PAGES, MaxReadAhead: (*fuse.InitIn)(request).MaxReadAhead,
			MaxWrite: maxTransfer, MaxPages: maxTransfer / page, MaxBackground: maxMisses, CongestionThreshold: maxMisses,
		}))
	case opForget, opBatchForget, opInterrupt: // these have no reply
		return nil
	}
	return m.reply(h.Unique, unix.ENOSYS, nil)
}

func (m *mount) lookup(h *fuse.InHeader, name string) error {
	file := slices.Index(m.names, name)
	if file < 0 {
		return m.reply(h.Unique, unix.ENOENT, nil)
	}
	attr := m.attrs[firstNode+file]
	return m.reply(h.Unique, 0, memoryOf(&fuse.EntryOut{NodeId: attr.Ino, EntryValid: forever, AttrValid: forever, Attr: attr}))
}

func (m *mount) open(h *fuse.InHeader) error {
	fd, err := call(unix.SYS_OPENAT, unix.AT_FDCWD, unsafe.Pointer(m.paths[h.NodeId-firstNode]), unix.O_RDONLY, 0)
	if err != nil {
		return fmt.Errorf("open at the origin: %w", err)
	}
	var version unix.Stat_t
	if _, err := call(unix.SYS_FSTAT, fd, unsafe.Pointer(&version), 0, 0); err != nil {
		return fmt.Errorf("stat at the origin: %w", err)
	}
	return m.reply(h.Unique, 0, memoryOf(&fuse.OpenOut{Fh: uint64(fd), OpenFlags: fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH}))
}

func (m *mount) read(in *fuse.ReadIn) error {
	size := m.attrs[in.NodeId].Size
	length := uint32(min(uint64(in.Size), size-min(size, in.Offset)))
	if m.hasHolder && length > 0 {
		m.misses <- miss{in.Unique, length}
		return m.holder.ask(extent{file: uint32(in.NodeId - firstNode), length: length, offset: int64(in.Offset)})
	}
	n, err := unix.Pread(int(in.Fh), m.data[:length], int64(in.Offset))
	if err != nil {
		return fmt.Errorf("read at the origin: %w", err)
	}
	return m.reply(in.Unique, 0, m.data[:n])
}

func (m *mount) finishMiss() error {
	oldest := <-m.misses
	data := m.data[:oldest.length]
	if err := m.holder.fill(data); err != nil {
		return fmt.Errorf("receive from the holder: %w", err)
	}
	for onePage := range slices.Chunk(data, page) {
		m.sum += crc32.Checksum(onePage, castagnoli)
	}
	return m.reply(oldest.request, 0, data)
}

func (m *mount) reply(request uint64, errno unix.Errno, body []byte) error {
	head := fuse.OutHeader{Unique: request, Status: -int32(errno)}
	head.Length = uint32(unsafe.Sizeof(head)) + uint32(len(body))
	var vector [2]unix.Iovec
	for i, part := range [...][]byte{memoryOf(&head), body} {
		vector[i].Base = unsafe.SliceData(part)
		vector[i].SetLen(len(part))
	}
	_, err := call(unix.SYS_WRITEV, m.device, unsafe.Pointer(&vector), len(vector), 0)
	return err
}
