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
	"math/bits"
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

	mu     sync.Mutex // guards the rest
	used   []uint64
	lowest int // no group below it has a free cell
	freed  int // cells freed since the last trim
}

// Open maps a ledger, which is empty if the file is. It takes over the file.
func Open(file *os.File) (*Ledger, error) {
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
	l := &Ledger{
		file: file, memory: memory,
		cells: unsafe.Slice((*cell)(unsafe.Pointer(&memory[0])), maxCells),
		used:  make([]uint64, min(info.Size()/cellSize, maxCells)/groupCells),
	}
	// Cells that no record reaches were left by a kill, and are free.
	for first := range l.firstCells(info.Size()) {
		for ref := first; l.valid(ref) && !l.isUsed(ref); ref = l.cells[ref].next {
			l.used[ref/groupCells] |= 1 << (ref % groupCells)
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

func (l *Ledger) valid(ref Ref) bool  { return ref != 0 && int(ref/groupCells) < len(l.used) }
func (l *Ledger) isUsed(ref Ref) bool { return l.used[ref/groupCells]&(1<<(ref%groupCells)) != 0 }

// Close unmaps the ledger. The records stay in the file.
func (l *Ledger) Close() error { return errors.Join(unix.Munmap(l.memory), l.file.Close()) }

// Words returns the changeable part of a record, until the record is deleted.
func (l *Ledger) Words(ref Ref) *Words { return &l.cells[ref].words }

// Put adds a record, with the given first values of its words.
func Put[R Record](l *Ledger, record R, words [4]uint64) (Ref, error) {
	data, err := cbor.Marshal(record)
	if err != nil {
		return 0, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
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
	l.mu.Lock()
	defer l.mu.Unlock()
	l.release(ref)
	if l.freed >= growCells {
		l.trim()
	}
}

// Each decodes every record of R's kind. visit may delete the one that it is
// given. Nothing may Put meanwhile.
func Each[R Record](l *Ledger, visit func(Ref, R)) error {
	var kind R
	for first := range l.firstCells(int64(len(l.used)) * groupCells * cellSize) {
		if Kind(l.cells[first].kind.Load()) != kind.Kind() {
			continue
		}
		var data []byte
		for ref, left := first, len(l.used)*groupCells; ref != 0; ref, left = l.cells[ref].next, left-1 {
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

func (l *Ledger) allocate() (Ref, error) {
	for ; ; l.lowest++ {
		if l.lowest == len(l.used) {
			cells := len(l.used)*groupCells + growCells
			if cells > maxCells {
				return 0, ErrFull
			}
			if err := l.file.Truncate(int64(cells) * cellSize); err != nil {
				return 0, err
			}
			l.used = append(l.used, make([]uint64, growCells/groupCells)...)
		}
		l.used[0] |= 1 // Ref 0 is never given out
		if group := &l.used[l.lowest]; *group != ^uint64(0) {
			i := bits.TrailingZeros64(^*group)
			*group |= 1 << i
			return Ref(l.lowest*groupCells + i), nil
		}
	}
}

func (l *Ledger) release(ref Ref) {
	for ; l.valid(ref) && l.isUsed(ref); ref = l.cells[ref].next {
		l.used[ref/groupCells] &^= 1 << (ref % groupCells)
		l.lowest = min(l.lowest, int(ref/groupCells))
		l.freed++
	}
}

// trim gives the memory of empty groups back to the kernel.
func (l *Ledger) trim() {
	l.freed = 0
	for start := 0; start < len(l.used); start++ {
		end := start
		for end < len(l.used) && l.used[end] == 0 {
			end++
		}
		if end > start {
			// If this fails, the memory is merely kept.
			_ = unix.Fallocate(int(l.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(start)*groupSize, int64(end-start)*groupSize)
			start = end
		}
	}
}
