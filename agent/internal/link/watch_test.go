package link

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestWatchReportsEachSilenceOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		closed, start := make(chan struct{}), time.Now()
		var events []string
		note := func(event string) func() {
			return func() { events = append(events, fmt.Sprint(event, " at ", time.Since(start))) }
		}
		// The pings start a second after the last has ended: at 1s, 2s, 12.9s and 1m13.9s.
		delays := []time.Duration{0, 9900 * time.Millisecond, time.Minute, 0}
		watch(closed, func() {
			time.Sleep(delays[0])
			delays = delays[1:]
			if len(delays) == 0 {
				close(closed)
			}
		}, time.Second, 10*time.Second, note("silent"), note("back"))
		if want := []string{"silent at 22.9s", "back at 1m12.9s"}; !slices.Equal(events, want) {
			t.Errorf("the events are %q, want %q", events, want)
		}
	})
}
