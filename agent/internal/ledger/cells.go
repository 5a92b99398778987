package ledger

import (
	"math/bits"

	"golang.org/x/sys/unix"
)

const fullGroup = ^uint64(0)

func (l *Ledger) allocate() (Ref, error) {
	for {
		group := l.lowest.Load()
		if group >= l.groups.Load() {
			if err := l.grow(group); err != nil {
				return 0, err
			}
			continue
		}
		used := l.used[group].Load()
		free := bits.TrailingZeros64(^used)
		if used == fullGroup {
			l.lowest.CompareAndSwap(group, group+1)
		} else if l.used[group].CompareAndSwap(used, used|1<<free) {
			return Ref(group*groupCells) + Ref(free), nil
		}
	}
}

// grow makes the file long enough for a group, unless a trim has only made the others seem full.
func (l *Ledger) grow(group int64) error {
	l.growing.Lock()
	defer l.growing.Unlock()
	if group < l.groups.Load() || l.lowest.Load() < group {
		return nil
	}
	cells := l.groups.Load()*groupCells + growCells
	if cells > maxCells {
		return ErrFull
	}
	if err := l.file.Truncate(cells * cellSize); err != nil {
		return err
	}
	l.groups.Store(cells / groupCells)
	return nil
}

// release frees a chain of cells.
func (l *Ledger) release(ref Ref) {
	for l.valid(ref) && l.isUsed(ref) {
		next := l.cells[ref].next // the cell may be another record's as soon as it is free
		l.free(int64(ref/groupCells), 1<<(ref%groupCells))
		if l.freed.Add(1)%growCells == 0 {
			l.trim()
		}
		ref = next
	}
}

func (l *Ledger) free(group int64, cells uint64) {
	l.used[group].And(^cells)
	for lowest := l.lowest.Load(); group < lowest && !l.lowest.CompareAndSwap(lowest, group); {
		lowest = l.lowest.Load()
	}
}

// trim gives the memory of empty groups back to the kernel. It marks them as full meanwhile.
func (l *Ledger) trim() {
	l.growing.Lock()
	defer l.growing.Unlock()
	for start, groups := int64(0), l.groups.Load(); start < groups; start++ {
		end := start
		for end < groups && l.used[end].CompareAndSwap(0, fullGroup) {
			end++
		}
		if end > start {
			// If this fails, the memory is merely kept.
			_ = unix.Fallocate(int(l.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, start*groupSize, (end-start)*groupSize)
		}
		for ; start < end; start++ {
			l.free(start, fullGroup)
		}
	}
}
