package pagemesh

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestPages(t *testing.T) {
	for _, c := range []struct {
		pages        Pages
		first, count int
		runs         []Pages
	}{
		{PageRange(5, 0), BlockPages, 0, nil},
		{PageRange(2, 3), 2, 3, []Pages{0b11100}},
		{PageRange(63, 1), 63, 1, []Pages{1 << 63}},
		{PageRange(0, BlockPages), 0, 64, []Pages{1<<64 - 1}},
		{1<<63 | 0b1101, 0, 4, []Pages{1, 0b1100, 1 << 63}},
	} {
		p := c.pages
		if runs := slices.Collect(p.Runs()); p.First() != c.first || p.Count() != c.count || !slices.Equal(runs, c.runs) {
			t.Errorf("%#x: first %d, count %d, runs %#x; want %d, %d, %#x", p, p.First(), p.Count(), runs, c.first, c.count, c.runs)
		}
		if p.IsRun() != (len(c.runs) == 1) {
			t.Errorf("%#x: IsRun is %v", p, p.IsRun())
		}
	}
	if p := Pages(0b110); !p.Contains(0b100) || !p.Contains(0) || p.Contains(0b011) {
		t.Error("Contains is not the subset relation")
	}
}

func TestExtentsTileTheRange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		offset, length := random.Int64N(1<<50), 1+random.Int64N(4*BlockSize)
		size := offset + length
		at := offset / PageSize * PageSize
		for i, e := range Extents(offset, length) {
			if !e.Pages.IsRun() || e.Offset() != at || e.Length(size) == 0 || i > 0 && e.Pages.First() != 0 {
				t.Fatalf("Extents(%d, %d) has %+v where byte %d is due", offset, length, e, at)
			}
			at += int64(e.Length(size))
		}
		if at != size {
			t.Fatalf("Extents(%d, %d) ends at %d", offset, length, at)
		}
	}
	if got := Extents(PageSize, 0); got != nil {
		t.Errorf("an empty range has the extents %v", got)
	}
	if got := (Extent{Block: 1, Pages: 1}).Length(10); got != 0 {
		t.Errorf("a page beyond the end has %d bytes", got)
	}
}

func TestSumsAreCRC32CByPage(t *testing.T) {
	const checkValue = 0xe3069283 // the CRC32C of "123456789"
	data := append(make([]byte, PageSize), "123456789"...)
	sums := Sums(data)
	if len(sums) != 2 || sums[1] != checkValue {
		t.Fatalf("the sums are %#x", sums)
	}
	data[PageSize-1] ^= 1
	if after := Sums(data); after[0] == sums[0] || after[1] != sums[1] {
		t.Errorf("a bit of the first page changed %#x into %#x", sums, after)
	}
}

func TestSumsMatch(t *testing.T) {
	data := make([]byte, 2*PageSize+1)
	sums := Sums(data)
	if !SumsMatch(data, sums) || SumsMatch(data, sums[:2]) || SumsMatch(data, append(sums, 0)) {
		t.Error("there must be exactly one sum for each page")
	}
	data[PageSize] = 1
	if SumsMatch(data, sums) {
		t.Error("a changed page matches")
	}
}
