package link

import (
	"testing"
	"time"
)

func TestTellOutlastsAFrozenListener(t *testing.T) {
	own, frozen, err := Pair()
	if err != nil {
		t.Fatal(err)
	}
	defer frozen.Close()
	c := newConn(own)
	go func() { _ = c.Serve(nil) }()
	defer c.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range 100 * maxTold {
			c.Tell(Message{Lookup: &Lookup{Path: make([]byte, 100)}})
		}
	}()
	select {
	case <-done:
	case <-time.After(time.Minute):
		t.Error("Tell waits")
	}
}
