package meter

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestTableKeepsABusyKeyAndStaysBounded(t *testing.T) {
	const keys = 10 * generation
	var table Table[int]
	for key := 1; key <= keys; key++ {
		table.Add(key, Traffic{Fetched: 1})
		if key%10 == 0 {
			table.Add(0, Traffic{Served: 10})
		}
	}
	if all := table.Read(); len(all) > 2*generation || all[0].Served != keys || all[keys].Fetched != 1 {
		t.Errorf("%d keys, the busy one with %+v", len(all), all[0])
	}
}

func TestBucketsAreCumulative(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var timer Timer
		for _, took := range []time.Duration{0, time.Millisecond, time.Minute} {
			timer.Since(time.Now().Add(-took))
		}
		if l := timer.Read(); l.Count != 3 || l.Seconds != 60.001 || l.Buckets[2] != 1 || l.Buckets[3] != 2 || l.Buckets[len(Bounds)-1] != 2 {
			t.Errorf("%+v", l)
		}
	})
}
