package mover

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
)

// move is the work of one process.
type move struct {
	Request
	site   cover.Site
	table  cover.Table
	report report
	// root is that of the cover.
	root int
}

// submount is a mount that was made on the cover.
type submount struct {
	*mountinfo.Info
	walk walk
	// root is its own, and place is where it goes.
	root, place int
	// stacked are copies of the mounts on its root, the lowest first.
	stacked []int
}

func (m *move) uncover() (err error) {
	if m.table, err = cover.ReadTable(); err != nil {
		return err
	}
	var over []int
	m.root, over, err = popStack(m.table, m.table.Of(&m.Mount), m.openSite)
	defer func() {
		for _, mount := range over {
			if failed := unix.MoveMount(mount, "", unix.AT_FDCWD, m.site.Path(), unix.MOVE_MOUNT_F_EMPTY_PATH); failed != nil {
				m.lose(m.Mount.Spec.At, failed)
			}
		}
	}()
	if err != nil {
		return fmt.Errorf("cannot reach the mount at %q: %w", m.Mount.Spec.At, err)
	}
	id, err := cover.MountOf(m.root)
	if err != nil {
		return err
	}
	own := m.table.Find(id)
	if below := slices.DeleteFunc(m.table.On(own), func(i *mountinfo.Info) bool { return i.Mountpoint == own.Mountpoint }); len(below) > 0 {
		if err := m.moveAll(own, below); err != nil {
			return err
		}
	}
	return m.Mount.Detach(m.site, slog.New(slog.DiscardHandler)) // what it loses has been reported, with the cause
}

// openSite opens the top mount at the cover's mount point.
func (m *move) openSite() (int, error) {
	return unix.Open(m.site.Path(), unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
}

func (m *move) lose(at string, why error) {
	m.report.Lost = append(m.report.Lost, fmt.Sprintf("%s: %v", at, why))
}

// moveAll moves the mounts themselves and not copies, so that programs in them keep their working directories.
func (m *move) moveAll(own *mountinfo.Info, below cover.Table) error {
	subs, err := m.reachAll(below)
	if err != nil {
		return err
	}
	subs = slices.DeleteFunc(subs, func(s *submount) bool { return !m.unstack(s) })
	if shared := strings.Contains(own.Optional, "shared:"); shared {
		standIn, err := m.leavePeers(subs)
		if err != nil {
			return fmt.Errorf("cannot move the mounts on %q: %w", own.Mountpoint, err)
		}
		defer func() { _ = detach(standIn) }() // or else Detach does it
	}
	// All ways have been taken by now. A lookup that finds a moved mount at the origin makes the kernel drop the cover's name for it.
	for _, s := range subs {
		for _, mount := range append([]int{s.root}, s.stacked...) {
			if err = moveTo(mount, s.place); err != nil {
				m.lose(s.Mountpoint, err)
			}
		}
		if err == nil {
			at := filepath.Join(m.Mount.Spec.Origin, strings.TrimPrefix(s.Mountpoint, own.Mountpoint))
			m.report.Moved = append(m.report.Moved, at)
			_ = m.Moved.Add(at, s.Info) // or else the next agent takes it for any other mount
		}
	}
	return nil
}

// reachAll changes nothing. A server that does not answer holds up only the mounts that need it.
func (m *move) reachAll(below cover.Table) (reached []*submount, err error) {
	ctx, cancel := context.WithTimeoutCause(context.Background(), reachTimeout, fmt.Errorf("the way to it has not answered for %v", reachTimeout))
	defer cancel()
	subs, results := make([]submount, len(below)), make([]chan error, len(below))
	for n, i := range below {
		subs[n].Info, results[n] = i, make(chan error, 1)
		go func() { results[n] <- m.reach(&subs[n]) }()
	}
	for n, i := range below {
		select {
		case err = <-results[n]:
		case <-ctx.Done():
			err = context.Cause(ctx)
			if len(results[n]) > 0 {
				err = <-results[n]
			}
		}
		switch {
		case err == nil:
			reached = append(reached, &subs[n])
		case m.Force:
			m.lose(i.Mountpoint, err)
		default:
			return nil, fmt.Errorf("the mount at %q cannot be kept: %w; unmount it first", i.Mountpoint, err)
		}
	}
	return reached, nil
}

func (m *move) reach(s *submount) (err error) {
	if s.walk, s.place, err = walkOrigin(strings.TrimPrefix(s.Mountpoint, m.Mount.Spec.At)); err != nil {
		return err
	}
	if s.root, err = s.walk.follow(m.root); err != nil {
		return err
	}
	if _, err = heightOf(s.root, m.table, cover.Table{s.Info}); err != nil || !m.rebinds(s.Info) {
		return err
	}
	_, source, err := walkOrigin(s.Root)
	if err == nil {
		s.root, err = rebind(source, s.Info)
	}
	return err
}

// rebinds reports whether a mount shows a part of the cover, and is to show that part of the origin instead.
// One that bears others is moved as it is, and keeps the worker.
func (m *move) rebinds(i *mountinfo.Info) bool { return m.Mount.Is(i) && len(m.table.On(i)) == 0 }

// unstack makes a submount's root its own, and not that of the mounts stacked on it.
func (m *move) unstack(s *submount) (ok bool) {
	if m.table.Over(s.Info) == nil {
		return true
	}
	var err error
	if s.root, s.stacked, err = popStack(m.table, cover.Table{s.Info}, func() (int, error) { return s.walk.follow(m.root) }); err != nil {
		m.lose(s.Mountpoint, err)
	}
	return err == nil
}

// leavePeers makes the cover private, because nothing can be moved off a shared mount. Its copies in other namespaces
// would then keep their submounts, and so never be unmounted. So a copy of it all takes its place among them, and
// lies over it during the move. Unmounting that stand-in clears them.
func (m *move) leavePeers(subs []*submount) (standIn int, err error) {
	if standIn, err = clone(m.root); err != nil {
		return 0, err
	}
	if err := errors.Join(change(m.root, unix.MS_PRIVATE), moveTo(standIn, m.root)); err != nil {
		return 0, err
	}
	// That unmount must not reach the mounts within the real submounts, nor within what those are bind mounts of.
	safe := len(m.report.Lost) == 0
	for _, s := range subs {
		mount := s.root
		if len(m.table.On(s.Info)) == 0 {
			continue
		} else if m.propagatesOutside(s.Info) {
			mount, err = s.walk.follow(standIn)
		}
		safe, err = safe && err == nil && isolate(mount) == nil, nil
	}
	if !safe {
		return standIn, isolate(standIn)
	}
	return standIn, nil
}

// propagatesOutside reports whether mounts propagate between a tree and any mount outside the cover and its copies.
func (m *move) propagatesOutside(top *mountinfo.Info) bool {
	inside := map[int]bool{}
	for _, i := range m.table {
		if m.Mount.Is(i) {
			for _, j := range m.table.Below(i) {
				inside[j.ID] = true
			}
		}
	}
	outside := map[string]bool{}
	for _, i := range m.table {
		for field := range strings.FieldsSeq(i.Optional) {
			if _, group, _ := strings.Cut(field, ":"); !inside[i.ID] {
				outside[group] = true
			}
		}
	}
	for _, i := range append(m.table.Below(top), top) {
		for field := range strings.FieldsSeq(i.Optional) {
			if _, group, named := strings.Cut(field, ":"); named && outside[group] {
				return true
			}
		}
	}
	return false
}
