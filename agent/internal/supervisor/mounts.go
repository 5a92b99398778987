package supervisor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/mover"
)

const (
	// maxPurges bounds a mount's threads in fusedev.Purge.
	maxPurges = 32
	// slowOrigin is the wait for an origin after which the log names it.
	slowOrigin = 5 * time.Second
)

// mount is all that a mount needs to outlive its worker.
type mount struct {
	cover.Mount
	id     link.MountID
	device *os.File
	site   cover.Site
	// originMount is the id of the mount that the origin was found on.
	originMount int
	// again says that it replaces a mount that was buried.
	again bool
	// others are the origin's root, the ledger and the journal.
	others []int
	purges chan struct{}
	closed chan struct{}
	// byCommand says that the config does not name it, and that a restart keeps it. supervisor.changing guards it.
	byCommand bool
	// leaving is held while the mount is taken out of the table, or closed. It guards gone, which says that it has been closed.
	leaving sync.Mutex
	gone    bool
	// uncovered says that the mount has left the table, and serves only those inside. supervisor.mu guards it.
	uncovered bool
}

func (m *mount) close() {
	m.leaving.Lock()
	defer m.leaving.Unlock()
	m.gone = true
	_ = m.device.Close()
	link.CloseAll(m.others)
	m.site.Close()
	close(m.closed)
}

func closeAll(mounts []*mount) {
	for _, m := range mounts {
		m.close()
	}
}

// prepare checks the origins of a config, and opens what their mounts need. It mounts nothing.
func (s *supervisor) prepare(ctx context.Context, specs []cover.Spec) (mounts []*mount, absent []*waiter, err error) {
	for _, spec := range specs {
		m, err := s.awaitOrigin(ctx, spec, cover.Ready)
		if errors.Is(err, cover.ErrNotMounted) {
			absent = append(absent, &waiter{spec: spec, why: err.Error()})
			continue
		} else if err == nil {
			mounts = append(mounts, m)
			err = checkDistinct(m, slices.Concat(s.allMounts(), mounts))
		}
		if err != nil {
			closeAll(mounts)
			return nil, nil, err
		}
	}
	return mounts, absent, nil
}

// checkDistinct refuses two mounts that would keep two sets of books for one file.
func checkDistinct(m *mount, all []*mount) error {
	for _, other := range all {
		if other != m && other.Export == m.Export && other.Spec != m.Spec {
			return fmt.Errorf("%q and %q are both the export %q; cover it once, or give each its own export=", other.Spec.Origin, m.Spec.Origin, m.Export)
		}
	}
	return nil
}

// readiness says whether an origin is there.
type readiness func(cover.Spec) error

// awaitOrigin can be interrupted while a server does not answer.
func (s *supervisor) awaitOrigin(ctx context.Context, spec cover.Spec, ready readiness) (*mount, error) {
	var (
		m    *mount
		err  error
		done = make(chan struct{})
	)
	go func() {
		defer close(done)
		m, err = s.open(spec, ready)
	}()
	defer time.AfterFunc(slowOrigin, func() { s.log.Warn("waiting for an origin's server", "origin", spec.Origin) }).Stop()
	select {
	case <-done:
		return m, err
	case <-ctx.Done():
		go func() {
			if <-done; m != nil {
				m.close()
			}
		}()
		return nil, context.Cause(ctx)
	}
}

func (s *supervisor) open(spec cover.Spec, ready readiness) (*mount, error) {
	device, err := cover.OpenDevice()
	if err != nil {
		return nil, err
	}
	m := &mount{device: os.NewFile(uintptr(device), "/dev/fuse"), purges: make(chan struct{}, maxPurges), closed: make(chan struct{})}
	if err := s.fill(m, spec, ready); err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

func (s *supervisor) fill(m *mount, spec cover.Spec, ready readiness) error {
	swept, lost, err := cover.Sweep(spec.At)
	if mover.LogLost(s.log, lost); err != nil {
		return err
	} else if swept > 0 {
		s.log.Info("removed the mount that a dead agent had left", "at", spec.At)
	}
	if err := ready(spec); err != nil {
		return err
	}
	var root int
	if m.Mount, root, err = cover.Inspect(spec, s.moved()); err != nil {
		return err
	}
	m.others = append(m.others, root)
	if m.originMount, err = cover.MountOf(root); err != nil {
		return err
	}
	if m.site, err = cover.OpenSite(spec.At); err != nil {
		return err
	}
	for _, name := range []string{"pagemesh-ledger", "pagemesh-journal"} {
		fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC)
		if err != nil {
			return fmt.Errorf("make the memory for the worker's tables: %w", err)
		}
		m.others = append(m.others, fd)
	}
	return nil
}

// cover makes prepared mounts, and gives them to the worker. It takes them over, also if it fails.
func (s *supervisor) cover(ctx context.Context, mounts []*mount) error {
	for i, m := range mounts {
		if err := m.Attach(int(m.device.Fd())); err != nil {
			closeAll(mounts[i:])
			return err
		}
		s.mu.Lock()
		s.lastMount++
		m.id = s.lastMount
		s.mounts = append(s.mounts, m)
		s.mu.Unlock()
		if err := s.worker.attach(ctx, m); err != nil {
			closeAll(mounts[i+1:])
			defer s.forget(m.id)
			return errors.Join(err, s.abort(m))
		}
		m.again = false
		s.log.Info("covering an origin", "origin", m.Spec.Origin, "at", m.Spec.At, "export", m.Export)
	}
	return nil
}

func (s *supervisor) moved() cover.Moved { return cover.MovedIn(s.runDir.path) }

// lift follows cover, once the worker serves.
func (s *supervisor) lift(mounts []*mount) {
	for _, m := range mounts {
		m.leaving.Lock()
		if !m.gone {
			mover.Lift(mover.Order{Mount: m.Mount, Moved: s.moved()}, m.site, m.others[0], s.log)
		}
		m.leaving.Unlock()
	}
}

func (s *supervisor) abort(m *mount) error {
	lost, err := m.Abort(m.site)
	mover.LogLost(s.log, lost)
	return err
}

// uncover keeps the mounts that were made on this one. If one of them cannot be reached, it fails, unless told to insist.
func (s *supervisor) uncover(m *mount, insist bool) (err error) {
	m.leaving.Lock()
	defer m.leaving.Unlock()
	if m.gone {
		return nil
	}
	mark := func(uncovered bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		m.uncovered = uncovered
	}
	mark(true) // first, because the worker may report its end at once
	if err = mover.Uncover(mover.Order{Mount: m.Mount, Insist: insist, Moved: s.moved()}, m.site, m.others[0], s.log); err != nil {
		mark(false)
	}
	return err
}

func (s *supervisor) allMounts() []*mount {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.mounts)
}

// forget lets go of a mount, and so of its origin.
func (s *supervisor) forget(id link.MountID) {
	s.mu.Lock()
	i := slices.IndexFunc(s.mounts, func(m *mount) bool { return m.id == id })
	if i < 0 {
		s.mu.Unlock()
		return
	}
	m := s.mounts[i]
	s.mounts = slices.Delete(s.mounts, i, i+1)
	s.mu.Unlock()
	m.close()
}

// ended takes note that the kernel has ended a mount's connection. After an abort the dead mount is still in the table.
func (s *supervisor) ended(id link.MountID) {
	for _, m := range s.allMounts() {
		s.mu.Lock()
		unexpected := m.id == id && !m.uncovered
		s.mu.Unlock()
		if unexpected {
			s.log.Warn("a mount was unmounted or aborted from outside", "at", m.Spec.At, "cure", "pagemesh restart covers the origin again")
			_, lost, _ := cover.Sweep(m.Spec.At) // what it cannot remove is no longer ours
			mover.LogLost(s.log, lost)
		}
	}
	s.forget(id)
}

func (s *supervisor) purge(p link.Purge) error {
	for _, m := range s.allMounts() {
		if m.id == p.Mount {
			m.purges <- struct{}{}
			defer func() { <-m.purges }()
			return fusedev.Purge(m.device, p.Span)
		}
	}
	return nil
}
