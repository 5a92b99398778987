package worker

import (
	"runtime"
	"runtime/metrics"
	"testing"
)

func TestCollectionsFollowTheHeap(t *testing.T) {
	reach := func(wanted func(percent uint64) bool) {
		t.Helper()
		percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for range 10_000 {
			runtime.GC()
			metrics.Read(percent)
			if wanted(percent[0].Value.Uint64()) {
				return
			}
		}
		t.Fatalf("the heap may grow by %d%%", percent[0].Value.Uint64())
	}
	repace(0)
	large := make([]byte, 8*leastGrowth)
	reach(func(percent uint64) bool { return percent == growthPercent })
	runtime.KeepAlive(large)
	reach(func(percent uint64) bool { return percent > 100 })
}
