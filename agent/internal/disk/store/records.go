package store

import (
	"encoding/binary"
	"fmt"

	"github.com/pagemesh/pagemesh"
)

// A record's key starts with the letter of its table. docs/disk.md describes them.
const (
	headers = 's'
	recipes = 'p'
	uses    = 'u'
	chunks  = 'c'
	refs    = 'r'
	packs   = 'k'
	ledgers = 't'
	claims  = 'f'
	paths   = 'n'
	// firstChange is a whole key.
	firstChange = 'a'
)

const (
	fileLength    = 16 + 8
	versionLength = fileLength + 3*8
	keyLength     = versionLength + 2*8
	pieceLength   = 4 + 4 + 8 + 8 + len(Hash{})
)

var order = binary.BigEndian

func (k Key) appendTo(b []byte) []byte {
	b = append(b, k.File.FileSystem[:]...)
	for _, n := range []uint64{k.File.Inode, uint64(k.Version.Size), uint64(k.Version.Mtime), uint64(k.Version.Ctime), uint64(k.Stripe)} {
		b = order.AppendUint64(b, n)
	}
	if k.Handle != 0 { // so the keys of format 1 stay valid
		b = order.AppendUint64(b, uint64(k.Handle))
	}
	return b
}

func (k Key) in(table byte) []byte { return k.appendTo(append(make([]byte, 0, 1+keyLength), table)) }

func numbered(table byte, n uint64) []byte { return order.AppendUint64([]byte{table}, n) }

func (h Hash) key() []byte { return append([]byte{chunks}, h[:]...) }

// decoder takes fields off a record. One that is too short yields zeros, and fails in end.
type decoder struct {
	rest  []byte
	short bool
}

func (d *decoder) take(n int) []byte {
	if len(d.rest) < n {
		d.rest, d.short = nil, true
		return make([]byte, n)
	}
	field := d.rest[:n]
	d.rest = d.rest[n:]
	return field
}

func (d *decoder) int() int     { return int(order.Uint32(d.take(4))) }
func (d *decoder) int64() int64 { return int64(order.Uint64(d.take(8))) }
func (d *decoder) more() bool   { return len(d.rest) > 0 }

// key must be the last field.
func (d *decoder) key() Key {
	k := Key{
		File:    pagemesh.File{FileSystem: pagemesh.FileSystem(d.take(16)), Inode: uint64(d.int64())},
		Version: pagemesh.Version{Size: d.int64(), Mtime: d.int64(), Ctime: d.int64()},
		Stripe:  pagemesh.Stripe(d.int64()),
	}
	if d.more() {
		k.Handle = pagemesh.Handle(d.int64())
		d.short = d.short || k.Handle == 0 // it would stand for another record than its own
	}
	return k
}

func (d *decoder) end() error {
	if d.short || d.more() {
		return fmt.Errorf("%w: a record has the wrong length", ErrDamaged)
	}
	return nil
}

func appendInts(b []byte, all ...int) []byte {
	for _, n := range all {
		b = order.AppendUint32(b, uint32(n))
	}
	return b
}

// header is what eviction and the coordinators need to know of a stripe.
type header struct {
	standing
	// own counts the bytes that came from the origin.
	own  int
	held Runs
}

// standing orders the stripes. The least goes first.
type standing struct {
	rank Rank
	// used is the time of the last use, plus any head start.
	used int64
}

func (s standing) appendTo(b []byte) []byte {
	return order.AppendUint64(append(b, byte(s.rank)), uint64(s.used))
}

func (s standing) key(k Key) []byte { return k.appendTo(s.appendTo([]byte{uses})) }

func (d *decoder) standing() standing { return standing{Rank(d.take(1)[0]), d.int64()} }

func (h header) encode() []byte {
	b := appendInts(h.appendTo(nil), h.own)
	for _, r := range h.held {
		b = appendInts(b, r.From, r.To)
	}
	return b
}

func decodeHeader(record []byte) (h header, err error) {
	if record == nil {
		return h, nil
	}
	d := decoder{rest: record}
	h.standing, h.own = d.standing(), d.int()
	for end := -1; d.more(); {
		r := Run{d.int(), d.int()}
		if r.From <= end || r.To <= r.From || r.To > StripeSize {
			return header{}, fmt.Errorf("%w: a stripe's runs are out of order", ErrDamaged)
		}
		h.held, end = append(h.held, r), r.To
	}
	return h, d.end()
}

// appendChunk adds what it takes to read a piece's chunk.
func (p Piece) appendChunk(b []byte) []byte {
	return order.AppendUint64(order.AppendUint64(appendInts(b, p.Length), uint64(p.place)), p.check)
}

func (d *decoder) chunk() Piece {
	return Piece{Length: d.int(), place: place(d.int64()), check: uint64(d.int64())}
}

func (r Recipe) encode() []byte {
	b := make([]byte, 0, len(r)*pieceLength)
	for _, p := range r {
		b = append(p.appendChunk(appendInts(b, p.Offset)), p.Hash[:]...)
	}
	return b
}

func decodeRecipe(record []byte) (Recipe, error) {
	r, d := make(Recipe, 0, len(record)/pieceLength), decoder{rest: record}
	for d.more() {
		offset, p := d.int(), d.chunk()
		p.Offset, p.Hash = offset, Hash(d.take(len(Hash{})))
		r = append(r, p)
	}
	if !r.Valid() {
		return nil, fmt.Errorf("%w: a recipe's pieces are out of order", ErrDamaged)
	}
	return r, d.end()
}

// ledger is the state of the whole store after one change.
type ledger struct {
	// serial counts the changes. Each removes the ledger before it, so a change that was lost leaves two.
	serial uint64
	// head is where the next chunk goes.
	head place
	// clock is the latest time of use.
	clock                              int64
	chunkBytes, fileBytes, pinnedBytes int64
	// holes are what the change has freed. A crash may have kept them from being punched.
	holes []span
}

func (l ledger) encode() (b []byte) {
	for _, n := range []int64{int64(l.head), l.clock, l.chunkBytes, l.fileBytes, l.pinnedBytes} {
		b = order.AppendUint64(b, uint64(n))
	}
	for _, h := range l.holes {
		b = appendInts(order.AppendUint64(b, uint64(h.place)), h.length)
	}
	return b
}

func decodeLedger(key, record []byte) (ledger, error) {
	d := decoder{rest: append(key[1:len(key):len(key)], record...)}
	l := ledger{serial: uint64(d.int64()), head: place(d.int64()), clock: d.int64(), chunkBytes: d.int64(), fileBytes: d.int64(), pinnedBytes: d.int64()}
	for d.more() {
		l.holes = append(l.holes, span{place(d.int64()), d.int()})
	}
	return l, d.end()
}
