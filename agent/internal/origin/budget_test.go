package origin

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

func TestBudgetLeavesSomeForOthers(t *testing.T) {
	const all = 64
	var (
		b    = NewBudget()
		open []*Descriptor
	)
	for uid, want := range []int{32, 16, 8} {
		before := len(open)
		for b.Allows(uint32(uid), all) == nil {
			open = append(open, NewDescriptor(-1))
			b.Charge(open[len(open)-1], uint32(uid))
		}
		if got, err := len(open)-before, b.Allows(uint32(uid), all); got != want || !errors.Is(err, unix.EMFILE) {
			t.Errorf("user %d gets %d and then %v, want %d", uid, got, err, want)
		}
	}
	if err := b.Allows(9, len(open)); !errors.Is(err, unix.ENFILE) {
		t.Errorf("with none left: %v", err)
	}
	for _, d := range open {
		d.Drop()
	}
	for uid, used := range b.users.All() {
		if b.total.Load() != 0 || used.Load() != 0 {
			t.Errorf("after all are closed it counts %d, and %d for user %d", b.total.Load(), used.Load(), uid)
		}
	}
}
