package supervisor

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func quiet() *supervisor { return &supervisor{log: slog.New(slog.DiscardHandler)} }

func TestRespawnGivesUpOnlyOnACrashLoop(t *testing.T) {
	// maxDeaths deaths span one gap fewer.
	const tightest = deathWindow / (maxDeaths - 1)
	for gap, wantStarts := range map[time.Duration]int{0: maxDeaths - 1, tightest: maxDeaths - 1, tightest + 1: 100} {
		synctest.Test(t, func(t *testing.T) {
			s, starts := quiet(), 0
			var err error
			for err == nil && starts < 100 {
				time.Sleep(gap)
				died := time.Now()
				err = s.respawn(errors.New("signal: killed"), func() error {
					if time.Since(died) > 0 {
						t.Errorf("programs have waited %v for a start", time.Since(died))
					}
					starts++
					return nil
				})
			}
			if starts != wantStarts || (err != nil) != (starts < 100) {
				t.Errorf("with a death every %v there are %d starts (%v), want %d", gap, starts, err, wantStarts)
			}
		})
	}
}

func TestFailedStartsCountAsDeaths(t *testing.T) {
	starts := 0
	synctest.Test(t, func(t *testing.T) {
		err := quiet().respawn(errors.New("signal: killed"), func() error {
			starts++
			return errors.New("no port")
		})
		if starts != maxDeaths-1 || err == nil || !strings.Contains(err.Error(), "last: no port") {
			t.Errorf("after %d starts: %v", starts, err)
		}
	})
}
