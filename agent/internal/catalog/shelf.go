package catalog

import (
	"container/list"
	"hash/maphash"
	"maps"
	"math"
	"path"
	"sync/atomic"
	"time"
	"unsafe"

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

// key names an answer within its directory.
type key struct {
	// path is here because a directory's inode number may pass to another.
	path    string
	subject Subject
	// user is empty for a public answer.
	user   string
	frozen bool
}

var keySeed = maphash.MakeSeed()

// hash stands for a key in its record's map, which would be the largest part of a small answer.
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

	record *record
	key    key
	use    *list.Element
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
	export pagemesh.Export
	dir    pagemesh.File
	// answers are by the hash of their key. peak is the most that the map has had.
	answers map[uint64]*Known
	peak    int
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

type refresh struct {
	export pagemesh.Export
	path   string
	at     cache.Stamp
}

// covers includes the directory above, which has the entry of the path itself.
func (r refresh) covers(export pagemesh.Export, dir string) bool {
	return export == r.export && (policy.Within(dir, r.path) || path.Join("/", dir) == path.Dir("/"+r.path))
}

// shelf is the bounded memory of a Catalog. It is not safe for concurrent use.
type shelf struct {
	now          func() cache.Stamp
	limit, bytes int
	records      map[pagemesh.File]*record
	recent       list.List // of *record and *Known, the most recently used first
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

func (s *shelf) record(export pagemesh.Export, dir pagemesh.File) *record {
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
func (s *shelf) find(r *record, k key, since cache.Stamp) (found *Known, stale bool) {
	for _, k.user = range [...]string{k.user, ""} {
		known := r.answers[k.hash()]
		if known == nil || known.key != k {
			continue
		}
		lapsed := known.orphan && !k.frozen && s.now()-known.Asked > cache.Stamp(orphanLasts)
		if stale = true; known.Asked >= since && !lapsed {
			s.recent.MoveToFront(known.use)
			s.recent.MoveToFront(r.use)
			return known, false
		}
	}
	return nil, stale
}

func (s *shelf) put(r *record, k key, known *Known) {
	if known.Public {
		k.user = ""
	}
	if old := r.answers[k.hash()]; old != nil {
		s.remove(old)
	}
	if r.answers == nil {
		r.answers = map[uint64]*Known{}
	}
	known.record, known.key, known.use = r, k, s.recent.PushFront(known)
	r.answers[k.hash()] = known
	r.peak = max(r.peak, len(r.answers))
	s.recent.MoveToFront(r.use)
	s.bytes += known.bytes()
	s.trim()
}

func (s *shelf) remove(known *Known) {
	r := known.record
	// A map keeps its memory.
	if delete(r.answers, known.key.hash()); len(r.answers) == 0 {
		r.answers, r.peak = nil, 0
	} else if len(r.answers) < r.peak/2 {
		r.answers, r.peak = maps.Collect(maps.All(r.answers)), len(r.answers)
	}
	s.recent.Remove(known.use)
	s.bytes -= known.bytes()
}

func (s *shelf) trim() {
	for s.bytes+s.contentBytes > s.limit && s.recent.Len() > 0 {
		switch oldest := s.recent.Back().Value.(type) {
		case *Known:
			s.remove(oldest)
		case *record:
			s.recent.Remove(oldest.use)
			delete(s.records, oldest.dir)
			s.bytes -= recordBytes
			s.floor, oldest.use = max(s.floor, oldest.notBefore), nil
			s.evicted(oldest)
		}
	}
}

func (s *shelf) keepContent(known *Known, c *Content) {
	known.content.Store(c)
	s.contents, s.contentBytes = append(s.contents, known), s.contentBytes+c.bytes()
	s.dropContents(always)
	s.trim()
}

// dropContents drops those that were asked for before a time, and those that there is no room for.
func (s *shelf) dropContents(before cache.Stamp) {
	for len(s.contents) > 0 && (s.contentBytes > min(maxContents, s.limit/4) || s.contents[0].Asked < before) {
		s.contentBytes -= s.contents[0].content.Swap(nil).bytes()
		s.contents[0], s.contents = nil, s.contents[1:]
	}
}

func (s *shelf) forget(covers func(pagemesh.Export, string) bool) {
	for _, r := range s.records {
		for _, known := range r.answers {
			if covers(r.export, known.key.path) {
				s.remove(known)
			}
		}
	}
}

// forgetAll is a refresh of everything, that was given at a time.
func (s *shelf) forgetAll(at cache.Stamp) {
	s.forget(func(pagemesh.Export, string) bool { return true })
	s.refreshed = max(s.refreshed, at)
}

// refresh forgets even the answers that seem later than it: a clock stands still while its machine is suspended.
func (s *shelf) refresh(fresh refresh) {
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
func (s *shelf) lastRefresh(q *Query) cache.Stamp {
	last := s.refreshed
	for _, r := range s.refreshes {
		if r.covers(q.Export, q.Path) {
			last = max(last, r.at)
		}
	}
	return last
}
