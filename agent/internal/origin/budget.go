package origin

import (
	"sync"

	"golang.org/x/sys/unix"
)

// Budget shares the descriptors of a process out among the users. The zero Budget is ready to use.
type Budget struct {
	mu    sync.Mutex // guards the rest; nothing is called under it
	users map[uint32]int
	total int
}

// Limit returns the descriptors that this process may have now.
func Limit() int {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // cannot fail
	return int(min(limit.Cur, 1<<30))
}

// Allows returns nil if a user may have one more of so many descriptors. Nobody gets
// more than stay free, so the others always find some.
func (b *Budget) Allows(uid uint32, all int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch free := all - b.total; {
	case free <= 0:
		return unix.ENFILE
	case b.users[uid] >= free:
		return unix.EMFILE
	}
	return nil
}

// Charge counts a descriptor as a user's until it is closed. Nobody else may be using it yet.
func (b *Budget) Charge(d *Descriptor, uid uint32) {
	d.budget, d.payer = b, uid
	b.add(uid, 1)
}

func (b *Budget) add(uid uint32, n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.users == nil {
		b.users = map[uint32]int{}
	}
	b.total += n
	if b.users[uid] += n; b.users[uid] == 0 {
		delete(b.users, uid)
	}
}
