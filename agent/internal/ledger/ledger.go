// Package ledger keeps records in memory that outlives the worker.
//
// The memory is a file of 128-byte cells, which the supervisor holds open. A
// record is CBOR in a chain of cells, and does not change; its first cell also
// has four words that may. One store of that cell's kind makes the record
// exist or cease to, so a kill at any instant leaves it whole or absent.
package ledger

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"
)

const (
	cellSize = 128
	// A group of cells has one word in the map of used cells.
	groupCells = 64
	groupSize  = groupCells * cellSize
	// maxCells is the capacity: some hundred million inodes. Only used pages take memory.
	maxCells = 1 << 27
	// growCells is the step by which the file grows.
	growCells = 1 << 14
)

// ErrFull is the error of a Put that finds no room.
var ErrFull = errors.New("the ledger is full")

// decoder takes strings as they were put: a file's name need not be UTF-8.
var decoder = func() cbor.DecMode {
	mode, err := cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid}.DecMode()
	if err != nil {
		panic(err) // the options are constants
	}
	return mode
}()

// Kind tells the records of one type from the others. 0 is not a kind.
type Kind uint32

// The next worker may be of a later release: add kinds and fields, but change the meaning of none.
const (
	KindInode Kind = iota + 1
	KindOpen
	KindLockOwner
	KindRetry
	KindDeferredOpen
)

// Record is a type that a ledger can hold. Its fields are encoded as CBOR, so a
// later release may add some.
type Record interface{ Kind() Kind }

// Ref names a record. The zero Ref names none.
type Ref uint32

// Words are the part of a record that may change.
type Words [4]atomic.Uint64

type cell struct {
	kind   atomic.Uint32 // 0 in a free cell, and in all cells of a record but the first
	next   Ref
	words  Words
	length uint32
	data   [cellSize - 44]byte
}

// Ledger is the worker's view of the memory.
type Ledger struct {
	file   *os.File
	memory []byte
	cells  []cell
	// used has a bit for each cell. Cells are taken and freed without a lock, because every open does that.
	used   []atomic.Uint64
	bitmap []byte // the memory of used

	growing sync.Mutex   // held while the file grows, or is trimmed
	groups  atomic.Int64 // in the file
	lowest  atomic.Int64 // the first group that is likely to have a free cell
	freed   atomic.Int64 // cells, of which every growCells-th starts a trim

	table   DescriptorTable
	claimed []int
}

// Open maps a ledger, which is empty if the file is. It takes over the file.
func Open(file *os.File, table DescriptorTable) (*Ledger, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size()%groupSize != 0 {
		return nil, fmt.Errorf("the ledger is damaged: its %d bytes end inside a group of cells", info.Size())
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, maxCells*cellSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map the ledger: %w", err)
	}
	bitmap, err := unix.Mmap(-1, 0, maxCells/8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map the ledger: %w", err), unix.Munmap(memory))
	}
	l := &Ledger{
		file: file, memory: memory, bitmap: bitmap, table: table,
		cells: unsafe.Slice((*cell)(unsafe.Pointer(&memory[0])), maxCells),
		used:  unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&bitmap[0])), maxCells/groupCells),
	}
	l.groups.Store(min(info.Size()/cellSize, maxCells) / groupCells)
	l.used[0].Store(1) // Ref 0 is never given out
	// Cells that no record reaches were left by a kill, and are free.
	for first := range l.firstCells(info.Size()) {
		for ref := first; l.valid(ref) && !l.isUsed(ref); ref = l.cells[ref].next {
			l.used[ref/groupCells].Or(1 << (ref % groupCells))
		}
	}
	return l, nil
}

// firstCells yields each record. It passes over holes, which reading would fill.
func (l *Ledger) firstCells(size int64) func(func(Ref) bool) {
	return func(yield func(Ref) bool) {
		for at := int64(0); at < size; {
			start, err := l.file.Seek(at, unix.SEEK_DATA)
			if err != nil {
				return
			}
			if at, err = l.file.Seek(start, unix.SEEK_HOLE); err != nil {
				return
			}
			for ref := Ref(start / cellSize); ref < Ref(at/cellSize); ref++ {
				if l.valid(ref) && l.cells[ref].kind.Load() != 0 && !yield(ref) {
					return
				}
			}
		}
	}
}

func (l *Ledger) valid(ref Ref) bool { return ref != 0 && int64(ref/groupCells) < l.groups.Load() }
func (l *Ledger) isUsed(ref Ref) bool {
	return l.used[ref/groupCells].Load()&(1<<(ref%groupCells)) != 0
}

// Close unmaps the ledger. The records stay in the file.
func (l *Ledger) Close() error {
	return errors.Join(unix.Munmap(l.memory), unix.Munmap(l.bitmap), l.file.Close())
}

// Words returns the changeable part of a record, until the record is deleted.
func (l *Ledger) Words(ref Ref) *Words { return &l.cells[ref].words }

// Put adds a record, with the given first values of its words.
func Put[R Record](l *Ledger, record R, words [4]uint64) (Ref, error) {
	data, err := cbor.Marshal(record)
	if err != nil {
		return 0, err
	}
	var first Ref
	for link := &first; len(data) > 0; link = &l.cells[*link].next {
		ref, err := l.allocate()
		if err != nil {
			l.release(first)
			return 0, err
		}
		c := &l.cells[ref]
		c.next, c.length = 0, uint32(copy(c.data[:], data))
		data, *link = data[c.length:], ref
	}
	for i, w := range words {
		l.cells[first].words[i].Store(w)
	}
	l.cells[first].kind.Store(uint32(record.Kind()))
	return first, nil
}

// Delete removes a record, if ref names one.
func (l *Ledger) Delete(ref Ref) {
	if ref == 0 {
		return // an empty file has no cell 0, and touching it would be fatal
	}
	l.cells[ref].kind.Store(0)
	l.release(ref)
}

// Each decodes every record of R's kind. visit may delete the one that it is
// given. Nothing may Put meanwhile.
func Each[R Record](l *Ledger, visit func(Ref, R)) error {
	var kind R
	for first := range l.firstCells(l.groups.Load() * groupSize) {
		if Kind(l.cells[first].kind.Load()) != kind.Kind() {
			continue
		}
		var data []byte
		for ref, left := first, l.groups.Load()*groupCells; ref != 0; ref, left = l.cells[ref].next, left-1 {
			// A link beyond the end would lead into another record once the file has grown.
			if !l.valid(ref) || left == 0 {
				return fmt.Errorf("record %d of the ledger is damaged: its chain of cells has no end", first)
			}
			c := &l.cells[ref]
			data = append(data, c.data[:min(int(c.length), len(c.data))]...)
		}
		var record R
		if err := decoder.Unmarshal(data, &record); err != nil {
			return fmt.Errorf("record %d of the ledger is damaged: %w", first, err)
		}
		visit(first, record)
	}
	return nil
}
