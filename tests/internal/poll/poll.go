// Package poll waits for conditions.
package poll

import (
	"errors"
	"fmt"
	"time"
)

// Patience is how long anything in a lab may take before it counts as hung. It
// is generous, so that a busy machine fails no test.
const Patience = 90 * time.Second

type hopeless struct{ error }

// Hopeless marks an error that waiting cannot cure.
func Hopeless(err error) error { return hopeless{err} }

// Until calls check until it returns nil. When patience runs out, it returns check's last error.
func Until(check func() error) error {
	start := time.Now()
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil || errors.As(err, new(hopeless)) {
			return err
		}
		if time.Since(start) > Patience {
			return fmt.Errorf("after %v: %w", Patience, err)
		}
		time.Sleep(pause)
	}
}
