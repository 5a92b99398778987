package bench

import (
	"container/list"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
)

const (
	// auditEvery is the number of reads after which a reader looks at what the kernel really caches.
	auditEvery = 128
	// busyPages is room for pages that outlast their eviction until the next audit, because they were in use at that instant.
	busyPages = 8
)

// An lruReader reads a file by pages, and stands in for a node's shortage of
// memory: it evicts the least recently used pages beyond a limit.
type lruReader struct {
	file    file
	opened  *os.File
	mapping content.Mapping
	buf     [page]byte

	// ahead is how many pages after the last one read are left to the kernel's read-ahead. They count against the limit.
	limit, ahead int
	order        list.List // of page numbers, the latest first
	places       []*list.Element
	reads        int

	// peak is the most pages that an audit has found cached.
	peak int
}

// newLRUReader turns read-ahead off if ahead is 0.
func newLRUReader(f file, path string, limit, ahead int) (_ *lruReader, err error) {
	if os.Getpagesize() != page {
		return nil, fmt.Errorf("evicting single pages takes a kernel whose pages have %d bytes", page)
	}
	r := &lruReader{file: f, limit: limit, ahead: ahead, places: make([]*list.Element, f.Size/page)}
	if r.opened, err = content.Open(path, os.O_RDONLY); err != nil {
		return nil, err
	}
	if r.mapping, err = content.Map(r.opened); err == nil && ahead == 0 {
		err = unix.Fadvise(int(r.opened.Fd()), 0, 0, unix.FADV_RANDOM)
	}
	if err != nil {
		r.opened.Close()
		return nil, err
	}
	return r, nil
}

// close also evicts the whole file.
func (r *lruReader) close() error {
	return errors.Join(r.mapping.Close(), r.evict(0, len(r.places)), r.opened.Close())
}

func (r *lruReader) evict(from, to int) error {
	return unix.Fadvise(int(r.opened.Fd()), int64(from)*page, int64(to-from)*page, unix.FADV_DONTNEED)
}

// read reads and checks one page, and returns the time of the read alone.
func (r *lruReader) read(number int) (time.Duration, error) {
	if err := r.makeRoom(number); err != nil {
		return 0, err
	}
	start := time.Now()
	_, err := r.opened.ReadAt(r.buf[:], int64(number)*page)
	took := time.Since(start)
	if err == nil {
		err = r.file.Check(int64(number)*page, r.buf[:])
	}
	r.reads++
	if err == nil && r.reads%auditEvery == 0 {
		err = r.audit(number)
	}
	return took, err
}

func (r *lruReader) makeRoom(number int) error {
	if place := r.places[number]; place != nil {
		r.order.MoveToFront(place)
		return nil
	}
	r.places[number] = r.order.PushFront(number)
	if r.order.Len() <= r.limit-r.ahead-busyPages {
		return nil
	}
	oldest := r.order.Remove(r.order.Back()).(int)
	r.places[oldest] = nil
	return r.evict(oldest, oldest+1)
}

// audit counts the cached pages, and evicts those that should be gone. It does so
// by whole stretches, because the kernel drops a large folio only all at once.
func (r *lruReader) audit(last int) error {
	cached, err := r.mapping.Cached()
	if err != nil {
		return err
	}
	count, from, stray := 0, 0, false
	for number := range len(cached) + 1 {
		present := number < len(cached) && cached[number]
		if present {
			count++
		}
		if number < len(cached) && r.places[number] == nil && (number <= last || number > last+r.ahead) {
			stray = stray || present
			continue
		}
		if stray {
			err = errors.Join(err, r.evict(from, number))
		}
		from, stray = number+1, false
	}
	r.peak = max(r.peak, count)
	return err
}
