// Package wait bounds the waits for what cannot be interrupted, such as a call to a server that does not answer.
package wait

import "time"

// Go runs do in a goroutine, and returns a channel that is closed when it has returned.
// Until then, nothing that do sets may be touched.
func Go(do func()) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		do()
	}()
	return done
}

// For reports whether a channel is closed within a time.
func For(done <-chan struct{}, limit time.Duration) bool {
	select {
	case <-done:
		return true
	case <-time.After(limit):
		return false
	}
}
