// Package wait has the uses of channels that recur: waits with a bound, and sends that never wait.
package wait

import "time"

// Go runs do in a goroutine, and returns a channel that is closed when it has returned.
// Until then, nothing that do sets may be touched. With For, it bounds the wait for what cannot be interrupted.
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

// Offer sends a value if the channel has room, and else drops it.
func Offer[T any](to chan<- T, value T) {
	select {
	case to <- value:
	default:
	}
}

// Wake tells the receiver of a channel with room for one value that there is work. Calls that it has not yet heard count as one.
func Wake(receiver chan<- struct{}) { Offer(receiver, struct{}{}) }
