package store

import (
	"cmp"
	"slices"
)

// change collects writes to the index, which commit makes at once. It keeps its first error.
type change struct {
	*Store
	next    ledger
	records map[string][]byte // nil for a record that is removed
	losses  []loss
	err     error
}

type loss struct {
	key  Key
	runs Runs
	why  Loss
}

func (s *Store) begin() *change {
	c := &change{Store: s, next: s.ledger, records: map[string][]byte{}}
	c.next.serial, c.next.holes = s.ledger.serial+1, nil
	return c
}

func (c *change) note(err error) { c.err = cmp.Or(c.err, err) }

func (c *change) get(key []byte) []byte {
	record, changed := c.records[string(key)]
	if !changed {
		var err error
		record, err = c.index.get(key)
		c.note(err)
	}
	return record
}

func (c *change) put(key, record []byte) { c.records[string(key)] = record }

// count adds to a counter and returns it. One that reaches 0 is removed.
func (c *change) count(key []byte, by int) int {
	d := decoder{rest: c.get(key)}
	n := d.int() + by
	if by != 0 && n > 0 {
		c.put(key, appendInts(nil, n))
	} else if by != 0 {
		c.put(key, nil)
	}
	return n
}

func (c *change) headerOf(k Key) header {
	h, err := decodeHeader(c.get(k.in(headers)))
	c.note(err)
	return h
}

func (c *change) stripe(k Key) (header, Recipe) {
	r, err := decodeRecipe(c.get(k.in(recipes)))
	c.note(err)
	return c.headerOf(k), r
}

// setHeader removes the header if it holds nothing.
func (c *change) setHeader(k Key, h header) {
	tally := func(h header, sign int64, record, use []byte) {
		if len(h.held) == 0 {
			return
		}
		c.put(k.in(headers), record)
		c.put(h.key(k), use)
		bytes := sign * int64(h.held.Bytes())
		c.next.fileBytes += bytes
		if h.rank == Pinned {
			c.next.pinnedBytes += bytes
		}
	}
	if k.Handle != 0 {
		c.note(c.dir.upgrade())
	}
	if h.rank > Normal && len(h.held) > 0 {
		c.ensureClaim(k)
	}
	tally(c.headerOf(k), -1, nil, nil)
	tally(h, 1, h.encode(), []byte{})
}

// setRecipe replaces a stripe's pieces, and frees the chunks that no recipe names any more.
func (c *change) setRecipe(k Key, h header, old, r Recipe, why Loss) {
	gained := map[place]int{}
	for _, p := range r {
		gained[p.place]++
	}
	for _, p := range old {
		gained[p.place]--
	}
	for _, p := range slices.Concat(r, old) {
		if by := gained[p.place]; by != 0 {
			c.refer(p, by)
			delete(gained, p.place)
		}
	}
	h.held = r.Runs()
	h.own = min(h.own, h.held.Bytes())
	c.setHeader(k, h)
	c.put(k.in(recipes), nil)
	if len(r) > 0 {
		c.put(k.in(recipes), r.encode())
	}
	var lost Runs
	for _, run := range old.Runs() {
		lost = append(lost, h.held.Gaps(run)...)
	}
	if len(lost) > 0 {
		c.losses = append(c.losses, loss{k, lost, why})
	}
}

func (c *change) remove(k Key, why Loss) {
	h, old := c.stripe(k)
	if len(old) > 0 {
		c.setRecipe(k, h, old, nil, why)
	}
}

// refer changes the number of pieces that name a chunk.
func (c *change) refer(p Piece, by int) {
	pack := numbered(packs, p.place.pack())
	switch c.count(numbered(refs, uint64(p.place)), by) {
	case by:
		c.put(p.Hash.key(), p.appendChunk(nil))
		c.count(pack, 1)
		c.next.chunkBytes += int64(padded(p.Length))
	case 0:
		c.unname(p)
		c.next.chunkBytes -= int64(padded(p.Length))
		c.next.holes = append(c.next.holes, p.span())
		if c.count(pack, -1) == 0 {
			c.next.holes = slices.DeleteFunc(c.next.holes, func(s span) bool { return s.place.pack() == p.place.pack() })
			c.next.holes = append(c.next.holes, span{place(p.place.pack() * packSize), packSize})
		}
	}
}

// placeOf returns where a chunk with a hash is.
func (c *change) placeOf(h Hash) (place, bool) {
	d := decoder{rest: c.get(h.key())}
	return d.chunk().place, !d.short
}

// unname keeps a chunk from being found by its hash. A sound copy may have taken the name.
func (c *change) unname(p Piece) {
	if at, ok := c.placeOf(p.Hash); ok && at == p.place {
		c.put(p.Hash.key(), nil)
	}
}

// commit writes the index, and then frees the chunks.
func (c *change) commit() error {
	if c.err != nil || len(c.records) == 0 {
		return c.err
	}
	c.next.holes = joinSpans(c.next.holes)
	c.put(numbered(ledgers, c.ledger.serial), nil)
	if c.ledger.serial == 0 {
		c.put([]byte{firstChange}, []byte{1})
	}
	c.put(numbered(ledgers, c.next.serial), c.next.encode())
	written, err := c.index.write(c.records)
	// On a full disk the index has no room to record an eviction until it has been made.
	if err != nil && (len(c.losses) == 0 || !unwritable(err)) {
		return err
	}
	if err == nil {
		c.ledger, c.indexBytes, c.grown = c.next, c.indexBytes+written, true
		c.publish()
	} else {
		c.dir.unrecorded.Store(new(c.next.holes))
	}
	for _, l := range c.losses {
		c.Lost(l.key, l.runs, l.why)
	}
	for _, hole := range c.next.holes {
		err = cmp.Or(err, c.dir.punch(hole))
	}
	return err
}
