package pagemesh

import (
	"fmt"
	"math"
	"testing"
)

// Nodes of different releases must agree on the name.
func TestFileSystemName(t *testing.T) {
	if got := fmt.Sprintf("%x", Export("server:/data").FileSystem("sub")); got != "cce7ffd3ecc0e5868f4045a9f7a5f167" {
		t.Errorf("the name is %s", got)
	}
	if Export("a").FileSystem("bc") == Export("ab").FileSystem("c") {
		t.Error("the export runs into the path")
	}
}

func TestVersionBlocks(t *testing.T) {
	for size, want := range map[int64]int64{-1: 0, 0: 0, 1: 1, BlockSize: 1, BlockSize + 1: 2, math.MaxInt64: 1 << 45} {
		if got := (Version{Size: size}).Blocks(); got != want {
			t.Errorf("%d bytes are %d blocks, want %d", size, got, want)
		}
	}
}

func TestVersionsAreOrderedByCtimeAlone(t *testing.T) {
	older, newer := Version{Size: 9, Mtime: 9, Ctime: 1}, Version{Ctime: 2}
	if !older.Before(newer) || newer.Before(older) || older.Before(older) {
		t.Error("Before does not follow the ctime")
	}
}
