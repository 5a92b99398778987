package store

import (
	"bytes"
	"errors"
	"testing"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

// FuzzRecord reads the bytes as each kind of record. Each is damaged, or is written back as it was.
func FuzzRecord(f *testing.F) {
	for _, record := range [][]byte{
		header{standing{1, 2}, 3, Runs{{0, 4096}, {8192, StripeSize}}}.encode(),
		Recipe{{Length: 10, place: 1}, {Offset: 10, Length: maxChunk, check: 2}}.encode(),
		ledger{head: 1, holes: []span{{2, 3}}}.encode(),
		FileClaim{"a/b", "user"}.encode(),
		Key{Stripe: 1}.appendTo(nil),
		Key{Handle: 1}.appendTo(nil),
		make([]byte, keyLength),
	} {
		f.Add(record)
		f.Add(record[:len(record)-1])
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		defer allocs.Limit(t, len(record), 0)()
		check := func(kind string, again []byte, err error) {
			if err != nil && !errors.Is(err, ErrDamaged) || err == nil && len(record) > 0 && !bytes.Equal(again, record) {
				t.Errorf("the %s is written back as %x (%v)", kind, again, err)
			}
		}
		h, err := decodeHeader(record)
		check("header", h.encode(), err)
		r, err := decodeRecipe(record)
		check("recipe", r.encode(), err)
		if err == nil && len(r) > 0 && r[len(r)-1].end() > StripeSize {
			t.Error("the recipe ends beyond its stripe")
		}
		l, err := decodeLedger(numbered(ledgers, 1), record)
		check("ledger", l.encode(), err)
		c, err := decodeClaim(record)
		check("claim", c.encode(), err)
		d := decoder{rest: record}
		check("key", d.key().appendTo(nil), d.end())
	})
}

type tableInMemory struct{ *bytes.Reader }

func (tableInMemory) Close() error { return nil }

func FuzzFooter(f *testing.F) {
	f.Add(make([]byte, footerLength))
	f.Add(bytes.Repeat([]byte{0xff}, footerLength+1))
	f.Add([]byte{1, 2, 3, footerLength + 1, footerLength - 1: 0})
	f.Fuzz(func(t *testing.T, table []byte) {
		defer allocs.Limit(t, 0, 0)()
		file := bytes.NewReader(table)
		if err := checkFooter(tableInMemory{file}); err != nil && !errors.Is(err, errFooter) || err == nil && file.Len() != len(table) {
			t.Errorf("%d of %d bytes are left to read (%v)", file.Len(), len(table), err)
		}
	})
}
