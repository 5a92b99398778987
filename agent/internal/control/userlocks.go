package control

import (
	"context"
	"sync"
)

// UserLocks has a lock for each user, so that no user waits for another. Its zero value is ready.
type UserLocks struct {
	held sync.Map // from a uid to a channel that is closed at the unlock
}

// Lock waits for a user's lock, unless ctx ends first.
func (l *UserLocks) Lock(ctx context.Context, uid uint32) (unlock func(), err error) {
	for own := make(chan struct{}); ; {
		holder, taken := l.held.LoadOrStore(uid, own)
		if !taken {
			return func() {
				l.held.Delete(uid)
				close(own)
			}, nil
		}
		select {
		case <-holder.(chan struct{}):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
