package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
)

const (
	// tablePause bounds the work on a node whose containers mount all the time.
	tablePause = 100 * time.Millisecond
	// repairPause follows a repair that has failed.
	repairPause = 10 * time.Second
)

// watchMountTable follows the mount table until ctx ends.
func (s *supervisor) watchMountTable(ctx context.Context) {
	// Not an os.File: Go's poller would take the events.
	table, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		s.log.Error("cannot watch the mount table, so a buried mount will not be repaired", "error", err)
		return
	}
	defer unix.Close(table)
	for ctx.Err() == nil {
		s.pokeWaiters()
		if err := s.repairBuried(ctx); err != nil {
			s.log.Error("a buried mount stays so, for now", "error", err)
			time.Sleep(repairPause)
			continue
		}
		time.Sleep(tablePause)
		for changed := 0; changed <= 0 && ctx.Err() == nil; {
			changed, _ = unix.Poll([]unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}}, int(time.Minute.Milliseconds())) // fails for a signal
		}
	}
}

// repairBuried takes out each mount that a later one hides, and has what is there now covered instead.
func (s *supervisor) repairBuried(ctx context.Context) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	table, err := cover.ReadTable()
	for _, m := range s.covering() {
		over := table.Overmount(&m.Mount, m.originMount)
		if over == nil || ctx.Err() != nil {
			continue
		}
		why := fmt.Sprintf("%q has been mounted at %q since it was covered", over.Source, over.Mountpoint)
		s.log.Warn("a mount is buried; covering its origin again", "at", m.Spec.At, "why", why)
		if failed := s.uncover(m, true); failed != nil {
			err = errors.Join(err, failed)
			continue
		}
		s.setWaiters(ctx, append(s.allWaiters(), &waiter{spec: m.Spec, byCommand: m.byCommand, again: true, mode: m.Consistency, why: why}))
	}
	return err
}
