package origin

import (
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sys/unix"
)

// Budget shares the descriptors of a process out among the users.
type Budget struct {
	users *xsync.Map[uint32, *atomic.Int64]
	total atomic.Int64
}

// NewBudget returns a budget of which nothing is used.
func NewBudget() *Budget { return &Budget{users: xsync.NewMap[uint32, *atomic.Int64]()} }

func (b *Budget) user(uid uint32) *atomic.Int64 {
	used, _ := b.users.LoadOrCompute(uid, func() (*atomic.Int64, bool) { return new(atomic.Int64), false })
	return used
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
	switch free := int64(all) - b.total.Load(); {
	case free <= 0:
		return unix.ENFILE
	case b.user(uid).Load() >= free:
		return unix.EMFILE
	}
	return nil
}

// Charge counts a descriptor as a user's until it is closed. Nobody else may be using it yet.
func (b *Budget) Charge(d *Descriptor, uid uint32) {
	d.budget, d.payer = b, uid
	b.add(uid, 1)
}

func (b *Budget) add(uid uint32, n int64) {
	b.total.Add(n)
	b.user(uid).Add(n)
}
