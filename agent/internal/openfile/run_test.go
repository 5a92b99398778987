package openfile

import (
	"math/rand/v2"
	"testing"
)

// client is a model of how the kernel's NFS client treats a file's pages. Other nodes keep making the file longer.
type client struct {
	size int64
	// whole are the pages that it believes itself to have, and own the bytes that were written through it since its last flush.
	whole, own map[int64]bool
}

func (c *client) flush() { c.whole, c.own = map[int64]bool{}, map[int64]bool{} }

// write returns a byte that it would send although nobody has written it, or -1.
func (c *client) write(offset, end int64, reads bool) int64 {
	size := c.size
	c.size = max(size, end)
	for at := offset; at < end; at++ {
		c.own[at] = true
	}
	for page := PageStart(offset); page < end; page += pageSize {
		length := min(max(size-page, 0), pageSize)
		if covers := offset <= page && end >= page+length; length == 0 || covers || reads {
			c.whole[page] = true
		}
		for at := page; c.whole[page] && at < min(page+pageSize, c.size); at++ {
			if !c.own[at] {
				return at
			}
		}
	}
	return -1
}

func withSmallPages(t *testing.T) {
	usual := pageSize
	pageSize = 16
	t.Cleanup(func() { pageSize = usual })
}

func TestRunLetsNoUnwrittenByteBeSent(t *testing.T) {
	withSmallPages(t)
	cached := 0
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 0))
		var (
			r    run
			last int64
			c    = client{size: random.Int64N(3) * random.Int64N(40)}
		)
		c.flush()
		for step := range 20 {
			if random.IntN(6) == 0 {
				c.size += random.Int64N(24)
			}
			offset := []int64{last, last, c.size, random.Int64N(c.size + 24), PageStart(random.Int64N(c.size + 24))}[random.IntN(5)]
			end, reads := offset+1+random.Int64N(40), seed%3 == 0 || seed%3 == 1 && random.IntN(2) == 0
			last = end
			if r.hinders(offset, c.size) {
				r = run{}
				c.flush()
			}
			next, exact := r.add(offset, end, c.size, reads)
			if !exact {
				r, c.size = run{}, max(c.size, end)
				c.flush()
				continue
			}
			if at := c.write(offset, end, reads); at >= 0 {
				t.Fatalf("seed %d, step %d: after %+v, a write from %d to %d (reads: %v) sends byte %d", seed, step, r, offset, end, reads, at)
			}
			r = next
			cached++
		}
	}
	if cached < 10_000 {
		t.Errorf("only %d writes went through the cache", cached)
	}
}

func TestRunGathersAStreamOfSmallWrites(t *testing.T) {
	for _, c := range []struct {
		from  int64
		reads bool
	}{{0, true}, {0, false}, {pageSize, true}, {100, false}} {
		var r run
		for size := c.from; size < 5*pageSize; size += 137 {
			next, exact := r.add(size, size+137, size, c.reads)
			if !exact || r.hinders(size, size) {
				t.Fatalf("%+v: the write at %d waits for the server", c, size)
			}
			r = next
		}
	}
}
