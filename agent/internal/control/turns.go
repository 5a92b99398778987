package control

import (
	"context"
	"sync"
)

// Turns lets each user have one request in progress. No user waits for another.
type Turns struct {
	mu   sync.Mutex               // guards over
	over map[uint32]chan struct{} // closed at the end of a user's turn
}

// Enter waits for a user's turn, which lasts until leave is called.
func (t *Turns) Enter(ctx context.Context, uid uint32) (leave func(), err error) {
	for {
		t.mu.Lock()
		over, taken := t.over[uid]
		if !taken {
			if t.over == nil {
				t.over = map[uint32]chan struct{}{}
			}
			over = make(chan struct{})
			t.over[uid] = over
		}
		t.mu.Unlock()
		if !taken {
			return func() {
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.over, uid)
				close(over)
			}, nil
		}
		select {
		case <-over:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
