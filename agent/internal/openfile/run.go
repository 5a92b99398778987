package openfile

import "os"

// The kernel's NFS client sends a whole page, or a whole large folio, when any of it is
// written and it believes itself to have the rest. That rest may be old, or mere padding, and
// then undoes what another node has written there. So the origin's page cache must hold nothing
// but what programs here have written since their last sync, and a write that would
// change that goes past it.

var pageSize = int64(os.Getpagesize())

// PageStart returns the offset of the kernel page that an offset is in.
func PageStart(offset int64) int64 { return offset &^ (pageSize - 1) }

func pageEnd(offset int64) int64 { return PageStart(offset + pageSize - 1) }

// run is the gapless bytes that have last been written through the origin's cache. The zero run has none.
type run struct {
	from, to int64
	// padded says that the cache may have the rest of the last page as zeros, because the file ended there.
	padded bool
	// unknown says that the cache may have such pages anywhere.
	unknown bool
}

// joins reports whether a write at an offset goes on with the run, in a file of a size.
func (r run) joins(offset, size int64) bool {
	return r.from < r.to && r.from <= offset && offset <= r.to && (!r.padded || size <= r.to)
}

// hinders reports whether the cache must be emptied before a write.
func (r run) hinders(offset, size int64) bool { return r.unknown || r.padded && !r.joins(offset, size) }

// add returns the run after a write through the cache, and whether the origin would then send no other
// byte. reads says that the open can read, so that the origin would fetch what it lacks of a page.
func (r run) add(offset, end, size int64, reads bool) (next run, exact bool) {
	next = run{from: offset, to: end}
	if r.joins(offset, size) {
		next.from, next.to = r.from, max(r.to, end)
	}
	next.padded = next.to != PageStart(next.to) && next.to >= size
	// Beyond the end that it knows of, the origin fills a page with zeros. Before it, it notes exactly what was written.
	head := PageStart(offset) >= next.from || !reads && offset <= size
	tail := pageEnd(end) <= next.to || !reads || offset <= size && next.to >= size
	return next, head && tail
}
