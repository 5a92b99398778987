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
	"github.com/pagemesh/pagemesh/internal/wait"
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

// close may be called more than once.
func (m *mount) close() {
	m.leaving.Lock()
	defer m.leaving.Unlock()
	if m.gone {
		return
	}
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

// awaitOrigin opens what a mount needs, if ready finds its origin. It can be interrupted while a server does not answer.
func (s *supervisor) awaitOrigin(ctx context.Context, spec cover.Spec, ready func(cover.Spec) error) (*mount, error) {
	device, err := cover.OpenDevice()
	if err != nil {
		return nil, err
	}
	m := &mount{device: os.NewFile(uintptr(device), "/dev/fuse"), purges: make(chan struct{}, maxPurges), closed: make(chan struct{})}
	done := wait.Go(func() { err = s.open(m, spec, ready) })
	defer time.AfterFunc(slowOrigin, func() { s.log.Warn("waiting for an origin's server", "origin", spec.Origin) }).Stop()
	select {
	case <-done:
		if err != nil {
			m.close()
			return nil, err
		}
		return m, nil
	case <-ctx.Done():
		go func() {
			<-done
			m.close()
		}()
		return nil, context.Cause(ctx)
	}
}

func (s *supervisor) open(m *mount, spec cover.Spec, ready func(cover.Spec) error) error {
	swept, err := cover.Sweep(spec.At, s.log)
	if err != nil {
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
			defer s.forget(m)
			return errors.Join(err, m.Abort(m.site, s.log))
		}
		m.again = false
		s.log.Info("covering an origin", "origin", m.Spec.Origin, "at", m.Spec.At, "export", m.Export)
	}
	return nil
}

func (s *supervisor) moved() cover.Moved { return cover.MovedIn(s.runDir.path) }

// restoreSubmounts follows cover, once the worker serves.
func (s *supervisor) restoreSubmounts(mounts []*mount) {
	for _, m := range mounts {
		m.leaving.Lock()
		if !m.gone {
			mover.Restore(mover.Request{Mount: m.Mount, Moved: s.moved()}, m.site, m.others[0], s.log)
		}
		m.leaving.Unlock()
	}
}

// uncover keeps the mounts that were made on this one. If one of them cannot be reached, it fails, unless force is set.
func (s *supervisor) uncover(m *mount, force bool) (err error) {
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
	if err = mover.Uncover(mover.Request{Mount: m.Mount, Force: force, Moved: s.moved()}, m.site, m.others[0], s.log); err != nil {
		mark(false)
	}
	return err
}

func (s *supervisor) allMounts() []*mount {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.mounts)
}

// mount returns nil if there is none with the id.
func (s *supervisor) mount(id link.MountID) *mount {
	for _, m := range s.allMounts() {
		if m.id == id {
			return m
		}
	}
	return nil
}

// forget lets go of a mount, and so of its origin.
func (s *supervisor) forget(m *mount) {
	s.mu.Lock()
	s.mounts = slices.DeleteFunc(s.mounts, func(other *mount) bool { return other == m })
	s.mu.Unlock()
	m.close()
}

// ended takes note that the kernel has ended a mount's connection. After an abort the dead mount is still in the table.
func (s *supervisor) ended(id link.MountID) {
	m := s.mount(id)
	if m == nil {
		return
	}
	if slices.Contains(s.covering(), m) {
		s.log.Warn("a mount was unmounted or aborted from outside", "at", m.Spec.At, "cure", "pagemesh restart covers the origin again")
		_, _ = cover.Sweep(m.Spec.At, s.log) // what it cannot remove is no longer ours
	}
	s.forget(m)
}

func (s *supervisor) purge(p link.Purge) error {
	m := s.mount(p.Mount)
	if m == nil {
		return nil
	}
	m.purges <- struct{}{}
	defer func() { <-m.purges }()
	return fusedev.Purge(m.device, p.Span)
}
