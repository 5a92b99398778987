package supervisor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/conduit"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/link"
)

const (
	// maxPurges bounds a mount's threads in conduit.Purge.
	maxPurges = 32
	// slowOrigin is the wait for an origin after which the log names it.
	slowOrigin = 5 * time.Second
)

// mount is all that a mount needs to outlive its worker.
type mount struct {
	cover.Mount
	id     link.MountID
	device *os.File
	// others are the origin's root, the ledger and the journal.
	others []int
	purges chan struct{}
	closed chan struct{}
	// byCommand says that the config does not name it, and that a restart keeps it. supervisor.changing guards it.
	byCommand bool
	// uncovered says that the mount has left the table, and serves only those inside. supervisor.mu guards it.
	uncovered bool
}

func (m *mount) close() {
	_ = m.device.Close()
	link.CloseAll(m.others)
	close(m.closed)
}

func closeAll(mounts []*mount) {
	for _, m := range mounts {
		m.close()
	}
}

// prepare checks origins and opens what their mounts need. It mounts nothing.
func (s *supervisor) prepare(ctx context.Context, specs []cover.Spec) ([]*mount, error) {
	var mounts []*mount
	for _, spec := range specs {
		m, err := s.awaitOrigin(ctx, spec)
		if err == nil {
			mounts = append(mounts, m)
			err = checkDistinct(m, slices.Concat(s.allMounts(), mounts))
		}
		if err != nil {
			closeAll(mounts)
			return nil, err
		}
	}
	return mounts, nil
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

// awaitOrigin can be interrupted while a server does not answer.
func (s *supervisor) awaitOrigin(ctx context.Context, spec cover.Spec) (*mount, error) {
	var (
		m    *mount
		err  error
		done = make(chan struct{})
	)
	go func() {
		defer close(done)
		m, err = s.open(spec)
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

func (s *supervisor) open(spec cover.Spec) (*mount, error) {
	device, err := cover.OpenDevice()
	if err != nil {
		return nil, err
	}
	m := &mount{device: os.NewFile(uintptr(device), "/dev/fuse"), purges: make(chan struct{}, maxPurges), closed: make(chan struct{})}
	if err := s.fill(m, spec); err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

func (s *supervisor) fill(m *mount, spec cover.Spec) error {
	swept, err := cover.Sweep(spec.At)
	if err != nil {
		return err
	} else if swept > 0 {
		s.log.Info("removed the mount that a dead agent had left", "at", spec.At)
	}
	var root int
	if m.Mount, root, err = cover.Inspect(spec); err != nil {
		return err
	}
	m.others = append(m.others, root)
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
			return errors.Join(err, m.Abort())
		}
		s.log.Info("covering an origin", "origin", m.Spec.Origin, "at", m.Spec.At, "export", m.Export)
	}
	return nil
}

func (s *supervisor) uncover(m *mount) (err error) {
	mark := func(uncovered bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		m.uncovered = uncovered
	}
	mark(true) // first, because the worker may report its end at once
	if err = m.Detach(); err != nil {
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
			_, _ = cover.Sweep(m.Spec.At) // what it cannot remove is no longer ours
		}
	}
	s.forget(id)
}

func (s *supervisor) purge(p link.Purge) error {
	for _, m := range s.allMounts() {
		if m.id == p.Mount {
			m.purges <- struct{}{}
			defer func() { <-m.purges }()
			return conduit.Purge(m.device, p.Span)
		}
	}
	return nil
}
