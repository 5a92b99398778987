package shard

import (
	"sync"
	"testing"
)

func TestKeysSpreadAndPartsExclude(t *testing.T) {
	const workers, keys = 4, 100 * Count
	var (
		table Table[int, int]
		group sync.WaitGroup
	)
	for range workers {
		group.Go(func() {
			for key := range keys {
				part := table.Lock(key)
				part.Value++
				part.Unlock()
			}
		})
	}
	group.Wait()
	for range table.All() {
		break // which must leave no part locked
	}
	total := 0
	for n := range table.All() {
		if *n == 0 || *n%workers != 0 {
			t.Errorf("a part counts %d, though each key was added %d times", *n, workers)
		}
		total += *n
	}
	if total != workers*keys {
		t.Errorf("the parts count %d, want %d", total, workers*keys)
	}
}
