package catalog

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/internal/allocs"
	"github.com/pagemesh/pagemesh/transport"
)

func encode[T request | reply](message T) []byte {
	encoded, err := encoder.Marshal(message)
	if err != nil {
		panic(err)
	}
	return encoded
}

func listingReply(spoil func(*reply)) []byte {
	r := reply{Answer: &Answer{Attr: Attr{Inode: testDir.Inode, Mode: unix.S_IFDIR}, Entries: []Entry{{Name: "a", Attr: Attr{Mode: unix.S_IFREG}}}}}
	spoil(&r)
	return encode(r)
}

// badReplies are to a query for a listing, under a lease of an hour.
var badReplies = map[string][]byte{
	"nothing":           {},
	"cut off":           listingReply(func(*reply) {})[:9],
	"too old":           listingReply(func(r *reply) { r.Age = time.Hour + time.Second }),
	"older than time":   listingReply(func(r *reply) { r.Age = math.MaxInt64 }),
	"from the future":   listingReply(func(r *reply) { r.Age = -time.Hour }),
	"empty":             listingReply(func(r *reply) { r.Answer = &Answer{} }),
	"another directory": listingReply(func(r *reply) { r.Answer.Attr.Inode++ }),
	"a slash":           listingReply(func(r *reply) { r.Answer.Entries[0].Name = "../a" }),
	"a NUL":             listingReply(func(r *reply) { r.Answer.Entries[0].Name = "a\x00" }),
	"no name":           listingReply(func(r *reply) { r.Answer.Entries[0].Name = "" }),
	"a device":          listingReply(func(r *reply) { r.Answer.Entries[0].Attr.Mode = unix.S_IFBLK }),
	"a negative size":   listingReply(func(r *reply) { r.Answer.Entries[0].Attr.Size = 1 << 63 }),
}

func replying(result []byte) func(*node, request) ([]byte, bool, error) {
	return func(to *node, _ request) ([]byte, bool, error) { return result, to.Name == "n1", nil }
}

func TestBadReplyIsPassedOver(t *testing.T) {
	try := func(name string, result []byte, entries int) {
		inWorld(t, 4, func(w *world) {
			w.meddle = replying(result)
			if k := w.nodes[3].ask(query(Listing, "", alice), hour); k == nil || len(k.Entries) != entries {
				w.Errorf("%s: the answer is not the one with %d entries", name, entries)
			}
		})
	}
	try("a good one", listingReply(func(r *reply) { r.Age = time.Minute }), 1)
	try("too long", listingReply(func(r *reply) { r.Answer.Entries = slices.Repeat(r.Answer.Entries, MaxEntries+1) }), 2)
	for name, result := range badReplies {
		try(name, result, 2)
	}
}

func FuzzReply(f *testing.F) {
	f.Add(listingReply(func(r *reply) { r.Content = &Content{Data: []byte("x")} }), uint8(0))
	f.Add(encode(reply{Answer: &Answer{Attr: Attr{Mode: unix.S_IFREG, Size: 1}}, Content: &Content{[]byte("x"), pagemesh.Sums([]byte("x"))}}), uint8(Open-1))
	for _, result := range badReplies {
		f.Add(result, uint8(0))
	}
	f.Fuzz(func(t *testing.T, result []byte, topic uint8) {
		defer allocs.Limit(t, len(result), 0)()
		inWorld(t, 4, func(w *world) {
			w.meddle = replying(result)
			n := w.nodes[3]
			before := n.now()
			k := n.ask(query(1+Topic(topic)%XAttr, "", alice), hour)
			if k == nil {
				return
			}
			if time.Duration(before-k.Asked) > hour.Lease || k.Asked > n.now() {
				w.Errorf("at %d, it takes an answer of %d", before, k.Asked)
			}
			if c := k.Content(); c != nil && (uint64(len(c.Data)) != k.Attr.Size || !slices.Equal(c.Sums, pagemesh.Sums(c.Data))) {
				w.Error("it takes bytes that do not match")
			}
			for _, e := range k.Entries {
				if _, found := k.Find(e.Name); !found || strings.Contains(e.Name, "/") {
					w.Errorf("it takes the name %q", e.Name)
				}
			}
		})
	})
}

var badQueries = []*Query{
	query(0, "a", alice), query(XAttr+1, "a", alice), query(Stat, "a", nil),
	query(Stat, ".", alice), query(Stat, "..", alice), query(Open, "a/b", alice), query(Stat, strings.Repeat("a", maxName+1), alice),
}

func TestBadQueryReachesNoOrigin(t *testing.T) {
	inWorld(t, 2, func(w *world) {
		for _, q := range badQueries {
			if _, err := w.nodes[0].Serve(w.Context(), w.nodes[1].Node, encode(request{Query: q, Rank: 1})); !errors.Is(err, transport.Busy) {
				w.Errorf("%.80v gives %v", q.Subject.Name, err)
			}
			if w.nodes[1].ask(q, hour) != nil || w.calls.Load() > 0 {
				w.Errorf("%.80v is asked", q.Subject.Name)
			}
		}
		w.wantTrips(0)
	})
}

func FuzzRequest(f *testing.F) {
	for _, q := range badQueries {
		f.Add(encode(request{Query: q, Rank: 9}))
	}
	for _, age := range []time.Duration{math.MinInt64, 0, time.Hour, math.MaxInt64} {
		f.Add(encode(request{Query: query(Listing, "", alice), MaxAge: age, Frozen: age > 0, Rank: int(age >> 32)}))
	}
	f.Add(encode(request{Notice: &notice{testExport, []pagemesh.File{testDir, {}}, true}}))
	f.Add(encode(request{}))
	f.Fuzz(func(t *testing.T, message []byte) {
		defer allocs.Limit(t, len(message), 0)()
		inWorld(t, 3, func(w *world) {
			w.answer = func(q *Query, _ *Answer) *Content {
				if name := q.Subject.Name; name == ".." || strings.Contains(name, "/") {
					w.Errorf("the origin is asked for %q", name)
				}
				return nil
			}
			w.allSee(w.nodes, hour, 0)
			result, err := w.nodes[1].Serve(context.Background(), w.nodes[2].Node, message)
			if _, refused := errors.AsType[transport.Refusal](err); err != nil && !refused || len(result) > 0 && decoder.Unmarshal(result, new(reply)) != nil {
				w.Errorf("the reply is %x (%v)", result, err)
			}
			w.allSee(w.nodes, hour, 0)
		})
	})
}

func TestLargestListingFitsAReply(t *testing.T) {
	const most = math.MaxUint32
	a := Attr{1 << 63, 1 << 62, 1 << 63, math.MinInt64, math.MinInt64, math.MinInt64, most, most, most, most, math.MaxUint16, true, 1 << 63}
	entry, err := encoder.Marshal(Entry{strings.Repeat("n", 300), 1 << 63, a})
	if err != nil || len(entry) > entryBytes+300 || maxListingBytes+pagemesh.PageSize > transport.MaxResult {
		t.Errorf("an entry takes %d bytes (%v)", len(entry), err)
	}
}
