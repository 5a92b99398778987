package fusedev

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

// The journal is a page of head, then slots. A slot's first page has its state
// and, at its end, the start of the request: so a WRITE's data starts on a page
// boundary, as O_DIRECT wants. Only touched pages take memory.
//
// A kill makes the kernel's copy of a request fail on any page that it has to
// fault in, and the kernel then fails the request: for a mapping's write-back,
// without a word to anyone. So requests are read only into slots that are mapped
// whole. A small one then moves on to a slot of which it touches two pages.
const (
	page      = pagemesh.PageSize
	slotSize  = page + MaxTransfer + page
	requestAt = page - int(unsafe.Sizeof(fuse.WriteIn{}))
	// MaxRequests bounds the requests in progress. Further ones wait in the kernel.
	MaxRequests = 1 << 15
	// trimAfter is how long free slots keep the pages of large requests.
	trimAfter = 2 * time.Second
)

// The states of a slot.
const (
	stateFree uint32 = iota
	// stateReading: the kernel may have put a request here, or a part of one.
	stateReading
	// stateStarted: the request is whole, and may be carried out again.
	stateStarted
	// stateCommitted: the request may have been carried out, and must not be again.
	stateCommitted
)

type journalHead struct {
	inDoubt    atomic.Uint64
	initLength atomic.Uint32
	init       [256]byte
	// agreed has those capabilities of the connection that are above the first 32.
	agreed atomic.Uint64
}

type slot struct {
	state       atomic.Uint32
	interrupted atomic.Bool
	// deaths counts the workers in a row that died soon after they took the request up.
	deaths atomic.Uint32
	// large says that the slot has more than its first two pages, and mapped that this worker has faulted them all in.
	large, mapped bool
	// note is what a committed call has left for the next worker.
	note Note
	_    [requestAt - 16 - int(unsafe.Sizeof(Note{}))]byte
	data [slotSize - requestAt]byte
}

func (s *slot) header() *fuse.InHeader { return (*fuse.InHeader)(unsafe.Pointer(&s.data)) }
func (s *slot) space() []byte          { return s.data[:] }
func (s *slot) request() []byte        { return s.data[:min(int(s.header().Length), len(s.data))] }

type journal struct {
	file   *os.File
	memory []byte
	head   *journalHead
	slots  []slot // those that the file has room for

	mu      sync.Mutex // guards slots and the rest
	vacancy sync.Cond
	// The free slots, the most recently used last. Those in spare are mapped.
	unused, spare []*slot
	trimmer       *time.Timer
}

func openJournal(file *os.File) (*journal, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		if err := file.Truncate(page); err != nil {
			return nil, err
		}
	} else if info.Size()%slotSize != page || info.Size()/slotSize > MaxRequests {
		return nil, fmt.Errorf("the journal is damaged: its %d bytes are not a head and up to %d slots", info.Size(), MaxRequests)
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, page+MaxRequests*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map the journal: %w", err)
	}
	j := &journal{
		file: file, memory: memory,
		head:  (*journalHead)(unsafe.Pointer(&memory[0])),
		slots: unsafe.Slice((*slot)(unsafe.Pointer(&memory[page])), MaxRequests)[:info.Size()/slotSize],
	}
	j.vacancy.L = &j.mu
	for i := range j.slots {
		s := &j.slots[i]
		s.mapped = false
		if s.state.Load() == stateFree {
			j.unused = append(j.unused, s)
		}
	}
	return j, nil
}

func (j *journal) close() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.unused, j.spare = nil, nil // leaves the trimmer nothing to touch
	return errors.Join(unix.Munmap(j.memory), j.file.Close())
}

// take returns a slot to read a request into.
func (j *journal) take() (*slot, error) {
	s, err := j.pop(true)
	if err != nil {
		return nil, err
	}
	if !s.mapped {
		s.large, s.mapped = true, true
		// This keeps the pages from swap. Where it is refused, touching them is the next best thing.
		_ = unix.Mlock(s.space())
		for at := 0; at < len(s.data); at += page {
			s.data[at] = 0
		}
	}
	*s.header() = fuse.InHeader{}
	s.state.Store(stateReading)
	return s, nil
}

// start takes note that a slot has a whole request, and returns the slot that has it from now on.
// A kill in between leaves the request in both.
func (j *journal) start(s *slot) (*slot, error) {
	s.state.Store(stateStarted)
	if s.header().Length > page {
		return s, nil
	}
	small, err := j.pop(false)
	if err != nil {
		return nil, err
	}
	copy(small.space(), s.request())
	small.state.Store(stateStarted)
	j.free(s)
	return small, nil
}

// pop returns a free slot, a mapped one only if that is preferred or there is no other.
func (j *journal) pop(mapped bool) (*slot, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for len(j.unused)+len(j.spare) == 0 && len(j.slots) == MaxRequests {
		j.vacancy.Wait()
	}
	from := &j.unused
	switch {
	case len(j.spare) > 0 && (mapped || len(j.unused) == 0 && len(j.slots) == MaxRequests):
		from = &j.spare
	case len(j.unused) == 0:
		if err := j.file.Truncate(page + int64(len(j.slots)+1)*slotSize); err != nil {
			return nil, fmt.Errorf("grow the journal: %w", err)
		}
		j.slots = j.slots[:len(j.slots)+1]
		j.unused = append(j.unused, &j.slots[len(j.slots)-1])
	}
	s := (*from)[len(*from)-1]
	*from = (*from)[:len(*from)-1]
	s.interrupted.Store(false)
	s.deaths.Store(0)
	s.note = Note{}
	return s, nil
}

func (j *journal) free(s *slot) {
	s.state.Store(stateFree)
	j.mu.Lock()
	defer j.mu.Unlock()
	if s.mapped {
		j.spare = append(j.spare, s)
	} else {
		j.unused = append(j.unused, s)
	}
	if j.trimmer == nil && (len(j.spare) > 1 || s.large && !s.mapped) {
		j.trimmer = time.AfterFunc(trimAfter, j.trim)
	}
	j.vacancy.Signal()
}

// trim gives the pages of large requests back to the kernel, but for one slot to read into.
func (j *journal) trim() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.trimmer = nil
	if len(j.spare) > 1 {
		j.unused, j.spare = append(j.unused, j.spare[1:]...), j.spare[:1]
	}
	for _, s := range j.unused {
		if s.large {
			_ = unix.Munlock(s.space()) // fails only for a range that is not mapped
			// If this fails, the memory is merely kept.
			_ = unix.Fallocate(int(j.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, j.offset(s)+2*page, slotSize-2*page)
			s.large, s.mapped = false, false
		}
	}
}

// number returns a slot's place in the journal.
func (j *journal) number(s *slot) uint16 { return uint16(j.offset(s) / slotSize) }

func (j *journal) offset(s *slot) int64 {
	return int64(uintptr(unsafe.Pointer(s)) - uintptr(unsafe.Pointer(j.head)))
}

func (j *journal) saveInit(request []byte) {
	j.head.initLength.Store(uint32(copy(j.head.init[:], request)))
}

func (j *journal) savedInit() []byte {
	return j.head.init[:min(int(j.head.initLength.Load()), len(j.head.init))]
}
