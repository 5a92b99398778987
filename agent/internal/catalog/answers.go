package catalog

import (
	"container/list"
	"hash/maphash"
	"iter"
	"math"
	"path"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

const (
	// What a record and an answer take beside their parts of varying size: their structs as the allocator
	// rounds them, an element of the list, and a place in a map that may be mostly empty.
	recordBytes = 640
	answerBytes = int(unsafe.Sizeof(Known{})+unsafe.Sizeof(Answer{}))*9/8 + 48 + 80
	// subscriberBytes is a node's place in a map, with the room that maps keep free.
	subscriberBytes = 128
	// A small file's bytes wait for a crowd so long, and take so much at most, or a quarter of the limit. Then the page caches have them.
	contentLasts = 5 * time.Second
	maxContents  = 16 << 20
	maxRefreshes = 256
	// A coordinator's children are a handful of coordinators, and its share of all other nodes.
	maxSubscribers = 1 << 14

	always = cache.Stamp(math.MinInt64 / 2)
)

// key names an answer.
type key struct {
	dir pagemesh.File
	// path is here because a directory's inode number may pass to another.
	path    string
	subject Subject
	// user is empty for a public answer.
	user   string
	frozen bool
}

var keySeed = maphash.MakeSeed()

// hash stands for a key in the index, which would be the largest part of a small answer.
func (k key) hash() uint64 { return maphash.Comparable(keySeed, k) }

// Known is an answer, and when the origin was asked for it.
type Known struct {
	*Answer
	Asked    cache.Stamp
	FromPeer bool
	content  atomic.Pointer[Content]
	// via is the node that has our subscription; none if this one is the root.
	via pagemesh.Node
	// orphan says that there is no subscription.
	orphan bool

	key key
	// usableFrom is its record's busyUntil. Any change to that removes the answer, unless it is frozen.
	usableFrom cache.Stamp
	// used says that it has been since it was last moved to the front of answerCache.recent.
	used atomic.Bool

	// Catalog.mu guards the rest.
	record *record
	// older and newer link the answers of a record.
	older, newer *Known
	use          *list.Element
}

// Content returns the bytes of the file of an Open, if they came along and are still here.
func (k *Known) Content() *Content { return k.content.Load() }

func (k *Known) bytes() int {
	n := answerBytes
	for _, size := range [...]int{
		len(k.key.path), len(k.key.user), len(k.key.subject.Name), len(k.key.subject.XAttr), cap(k.Text),
		cap(k.Entries) * int(unsafe.Sizeof(Entry{})), 4 * cap(k.byName),
	} {
		n += allocated(size)
	}
	for i := range k.Entries {
		n += allocated(len(k.Entries[i].Name))
	}
	return n
}

// allocated is about what the allocator takes for an object, and seldom less.
func allocated(size int) int { return (size + size/8 + 15) &^ 15 }

func (c *Content) bytes() int { return answerBytes + allocated(len(c.Data)) + allocated(4*len(c.Sums)) }

// record is all about one directory. It is used after each of its answers, so it is evicted after them.
type record struct {
	export  pagemesh.Export
	dir     pagemesh.File
	newest  *Known
	flights map[key]*flight
	// notBefore voids the leased answers that were asked for earlier.
	notBefore cache.Stamp
	busyUntil cache.Stamp
	// restUntil spares a lease that is shorter than a listing takes from listing at every lookup.
	restUntil cache.Stamp
	// user is a hash of the first to ask. Once there are several, it pays to find out what is public.
	user        uint64
	several     bool
	subscribers map[pagemesh.Node]bool
	use         *list.Element // nil once evicted
}

// all yields the record's answers. The one that has been yielded may be removed.
func (r *record) all() iter.Seq[*Known] {
	return func(yield func(*Known) bool) {
		for known := r.newest; known != nil; {
			older := known.older
			if !yield(known) {
				return
			}
			known = older
		}
	}
}

type refresh struct {
	export pagemesh.Export
	path   string
	at     cache.Stamp
}

// covers includes the directory above, which has the entry of the path itself.
func (r refresh) covers(export pagemesh.Export, dir string) bool {
	return export == r.export && (policy.Within(dir, r.path) || path.Join("/", dir) == path.Dir("/"+r.path))
}

// answerCache is the bounded memory of a Catalog. Only find is safe for concurrent use, so that a hit takes no lock.
type answerCache struct {
	now          func() cache.Stamp
	limit, bytes int
	records      map[pagemesh.File]*record
	index        *xsync.Map[uint64, *Known]
	recent       list.List // of *record and *Known, the most recently added first; one that has been used gets a second chance
	// floor is the notBefore of directories that have no record.
	floor     cache.Stamp
	refreshes []refresh
	// refreshed stands for the refreshes that there was no room for.
	refreshed    cache.Stamp
	contents     []*Known // the oldest first
	contentBytes int
	// evicted is told of each record that goes.
	evicted func(*record)
}

func (s *answerCache) record(export pagemesh.Export, dir pagemesh.File) *record {
	r := s.records[dir]
	if r != nil {
		s.recent.MoveToFront(r.use)
		return r
	}
	s.bytes += recordBytes
	s.trim()
	r = &record{export: export, dir: dir, notBefore: s.floor, busyUntil: always, restUntil: always}
	s.records[dir], r.use = r, s.recent.PushFront(r)
	return r
}

// find returns the user's answer or a public one, if it was asked for since a time.
func (s *answerCache) find(k key, since cache.Stamp) (found *Known, stale bool) {
	for _, k.user = range [...]string{k.user, ""} {
		known, _ := s.index.Load(k.hash())
		if known == nil || known.key != k {
			continue
		}
		lapsed := known.orphan && !k.frozen && s.now()-known.Asked > cache.Stamp(orphanLasts)
		if known.Asked >= since && !lapsed {
			known.used.Store(true)
			return known, false
		}
		stale = true
	}
	return nil, stale
}

func (s *answerCache) put(r *record, k key, known *Known) {
	if known.Public {
		k.user = ""
	}
	if old, taken := s.index.Load(k.hash()); taken {
		s.remove(old)
	}
	known.record, known.key, known.usableFrom, known.use = r, k, r.busyUntil, s.recent.PushFront(known)
	if r.newest != nil {
		r.newest.newer = known
	}
	known.older, r.newest = r.newest, known
	s.index.Store(k.hash(), known)
	s.recent.MoveToFront(r.use)
	s.bytes += known.bytes()
	s.trim()
}

func (s *answerCache) remove(known *Known) {
	s.index.Delete(known.key.hash())
	if known.older != nil {
		known.older.newer = known.newer
	}
	if known.newer != nil {
		known.newer.older = known.older
	} else {
		known.record.newest = known.older
	}
	s.recent.Remove(known.use)
	s.bytes -= known.bytes()
	known.record, known.older, known.newer, known.use = nil, nil, nil, nil // an open may keep it
}

func (s *answerCache) trim() {
	for s.bytes+s.contentBytes > s.limit && s.recent.Len() > 0 {
		switch oldest := s.recent.Back().Value.(type) {
		case *Known:
			if oldest.used.Swap(false) {
				s.recent.MoveToFront(oldest.use)
				s.recent.MoveToFront(oldest.record.use)
			} else {
				s.remove(oldest)
			}
		case *record:
			s.recent.Remove(oldest.use)
			delete(s.records, oldest.dir)
			s.bytes -= recordBytes
			s.floor, oldest.use = max(s.floor, oldest.notBefore), nil
			s.evicted(oldest)
		}
	}
}

func (s *answerCache) keepContent(known *Known, c *Content) {
	known.content.Store(c)
	s.contents, s.contentBytes = append(s.contents, known), s.contentBytes+c.bytes()
	s.dropContents(always)
	s.trim()
}

// dropContents drops those that were asked for before a time, and those that there is no room for.
func (s *answerCache) dropContents(before cache.Stamp) {
	for len(s.contents) > 0 && (s.contentBytes > min(maxContents, s.limit/4) || s.contents[0].Asked < before) {
		s.contentBytes -= s.contents[0].content.Swap(nil).bytes()
		s.contents[0], s.contents = nil, s.contents[1:]
	}
}

func (s *answerCache) forget(covers func(pagemesh.Export, string) bool) {
	for _, r := range s.records {
		for known := range r.all() {
			if covers(r.export, known.key.path) {
				s.remove(known)
			}
		}
	}
}

// forgetAll is a refresh of everything, that was given at a time.
func (s *answerCache) forgetAll(at cache.Stamp) {
	s.forget(func(pagemesh.Export, string) bool { return true })
	s.refreshed = max(s.refreshed, at)
}

// refresh forgets even the answers that seem later than it: a clock stands still while its machine is suspended.
func (s *answerCache) refresh(fresh refresh) {
	s.forget(fresh.covers)
	kept := s.refreshes[:0]
	for _, old := range s.refreshes {
		if old.export != fresh.export || !policy.Within(old.path, fresh.path) || old.at > fresh.at {
			kept = append(kept, old)
		}
	}
	if len(kept) == maxRefreshes {
		s.refreshed, kept = max(s.refreshed, kept[0].at), kept[1:]
	}
	s.refreshes = append(kept, fresh)
}

// lastRefresh returns the time before which no new answer about a directory may have been asked for.
func (s *answerCache) lastRefresh(q *Query) cache.Stamp {
	last := s.refreshed
	for _, r := range s.refreshes {
		if r.covers(q.Export, q.Path) {
			last = max(last, r.at)
		}
	}
	return last
}
