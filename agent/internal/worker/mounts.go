package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/catalog"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/mount"
	"github.com/pagemesh/pagemesh/agent/internal/mover"
	"github.com/pagemesh/pagemesh/agent/internal/openfile"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/bpf"
)

// served is one mount in this worker.
type served struct {
	cover.Mount
	worker *worker
	id     link.MountID
	device *os.File
	root   int // the origin's, which fs owns
	conn   *fusedev.Conn
	ledger *ledger.Ledger
	fs     *mount.FS
	// reviewing is set while a call of the disk tier's review is out, which may be long after that has given it up.
	reviewing atomic.Bool
}

// attach takes over the descriptors that link.Attach lists.
func (w *worker) attach(a link.Attach, files []int) (err error) {
	m := &served{Mount: a.Mount, worker: w, id: a.ID, root: files[1]}
	// The last worker may have frozen the device, and Go would poll one that does not block.
	if err := unix.SetNonblock(files[0], false); err != nil {
		return err
	}
	m.device = os.NewFile(uintptr(files[0]), "/dev/fuse")
	log := w.log.With("mount", m.Spec.At)
	if m.ledger, err = ledger.Open(os.NewFile(uintptr(files[2]), "ledger"), ledger.DescriptorTable(w.config.Table)); err != nil {
		return err
	}
	if m.conn, err = fusedev.Open(m.device, os.NewFile(uintptr(files[3]), "journal"), log); err != nil {
		return err
	}
	if err := m.resume(log); err != nil {
		return fmt.Errorf("resume %s: %w", m.Spec.At, err)
	}
	if a.Again {
		w.catalog.Refresh(m.Export, "")
	}
	w.claim(m.ledger.Claimed())
	if err := m.fs.Inodes.Top().FileSystem.Unshared(); err != nil {
		log.Warn("serving the origin without peers and disk", "error", err)
	}
	if w.probes != nil {
		if err := w.probes.Watch(bpf.Device(m.Device)); err != nil {
			log.Warn("the probes cannot follow this mount, so it has no discards", "error", err)
		}
	}

	w.mu.Lock()
	w.mounts[m.id] = m
	w.mu.Unlock()
	if w.ready.Load() {
		w.start(m)
	}
	return nil
}

// resume makes the file system, with the tables that the ledger holds.
func (m *served) resume(log *slog.Logger) error {
	w, timeout := m.worker, inode.Timeout
	if m.Uncached {
		timeout = 0
	}
	inodes, err := inode.New(inode.Config{
		At: m.Spec.At, Export: m.Export, Root: origin.FD(m.root), RootDevice: m.RootDevice, RootIno: m.RootInode,
		Timeout: timeout, MaxDirectories: w.limits.directories, Standard: m.standard(), Policies: &w.policies,
		Ledger: m.ledger, Store: w.store, Kernel: m.conn, Resident: m.resident, Changed: w.catalog.Changed, Log: log,
	})
	if err != nil {
		return err
	}
	m.fs, err = mount.New(mount.Config{
		Inodes: inodes, Descriptors: w.descriptors, OpenFiles: w.openFiles, Device: m.Device,
		Catalog: w.catalog, Examiner: catalog.Examiner{Settle: w.settings.Settle, Listed: m.Listed}, Tiered: w.settings.Disk != nil,
		MountsBelow: m.Below(), ReadAhead: &w.readAhead, Conn: m.conn, Fetcher: w.fetcher, Meter: &w.meter, Outside: m,
	})
	return err
}

// start serves a mount until it is gone.
func (w *worker) start(m *served) {
	w.mounted.Go(func() {
		m.fs.Files.Reopen(context.Background())
		if m.conn.Resumed() {
			m.setReadAhead()
			m.raiseBackground()
		}
		m.conn.Serve(m.fs, m.setReadAhead)

		w.mu.Lock()
		delete(w.mounts, m.id)
		// The kernel gives the device's number to the next mount.
		reused := slices.ContainsFunc(slices.Collect(maps.Values(w.mounts)), func(other *served) bool { return other.Device == m.Device })
		w.mu.Unlock()
		if w.probes != nil && !reused {
			_ = w.probes.Unwatch(bpf.Device(m.Device)) // fails if Watch did
		}
		m.fs.Close()
		if err := errors.Join(m.conn.Close(), m.ledger.Close()); err != nil {
			w.log.Warn("closing a mount", "mount", m.Spec.At, "error", err)
		}
		// Tell could lose it, and the supervisor would hold the origin for good.
		go func() { _, _ = w.supervisor.Call(context.Background(), link.Message{Ended: m.id}) }()
	})
}

// allMounts returns the mounts in the order in which they were made.
func (w *worker) allMounts() []*served {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.SortedFunc(maps.Values(w.mounts), func(a, b *served) int { return int(a.id) - int(b.id) })
}

func (w *worker) openFiles() (all []*openfile.Table) {
	for _, m := range w.allMounts() {
		all = append(all, m.fs.Files)
	}
	return all
}

func (w *worker) mountOn(d bpf.Device) (latest *served) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range w.mounts {
		if bpf.Device(m.Device) == d && (latest == nil || m.id > latest.id) {
			latest = m
		}
	}
	return latest
}

// uncover does what the supervisor would have done.
func (w *worker) uncover() {
	for _, m := range w.allMounts() {
		site, err := cover.OpenSite(m.Spec.At)
		if err == nil {
			err = mover.Uncover(mover.Request{Mount: m.Mount, Force: true, Moved: cover.MovedIn(w.config.Plan.RunDir)}, site, m.root, w.log)
			site.Close()
		}
		if err != nil {
			w.log.Error("an origin stays covered", "error", err)
		}
	}
}

// setReadAhead must follow the kernel's INIT, which lowers it to 128 KiB.
func (m *served) setReadAhead() {
	file := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(m.Device), unix.Minor(m.Device))
	if err := os.WriteFile(file, []byte(strconv.FormatInt(m.worker.readAhead.Load()>>10, 10)), 0); err != nil {
		m.worker.log.Warn("read-ahead stays small, so cold reads will be slow", "mount", m.Spec.At, "error", err, "cure", "let the agent write to /sys")
	}
}

// raiseBackground is for a connection that an earlier release has accepted, with a lower bound.
func (m *served) raiseBackground() {
	file := fmt.Sprintf("/sys/fs/fuse/connections/%d/max_background", unix.Minor(m.Device))
	_ = os.WriteFile(file, []byte(strconv.Itoa(fusedev.MaxBackground)), 0) // without fusectl it stays until the next start
}

func (m *served) resident(inode uint64, b pagemesh.Block) pagemesh.Pages {
	if m.worker.probes != nil {
		if pages, err := m.worker.probes.Resident(bpf.Device(m.Device), inode, b); err == nil {
			return pages
		}
	}
	return ^pagemesh.Pages(0)
}

// Purge is part of mount.Outside. Without a supervisor that answers, the worker has to take the risk itself.
func (m *served) Purge(ctx context.Context, s fusedev.Span) error {
	_, err := m.worker.askSupervisor(ctx, link.Message{Purge: &link.Purge{Mount: m.id, Span: s}})
	if errors.Is(err, link.ErrClosed) || errors.Is(err, errSilent) {
		return fusedev.Purge(m.device, s)
	} else if err == nil && !m.worker.config.Extends {
		_ = fusedev.Extend(m.device, s) // fails only if the kernel has dropped the inode
	}
	return err
}

// LookUp is part of mount.Outside.
func (m *served) LookUp(path string, as *origin.Cred) {
	m.worker.supervisor.Tell(link.Message{Lookup: &link.Lookup{Path: []byte(path), As: as}})
}

// ReadAhead is part of mount.Outside.
func (m *served) ReadAhead(path string, as *origin.Cred, bytes int64) {
	m.worker.supervisor.Tell(link.Message{Lookup: &link.Lookup{Path: []byte(path), As: as, Read: bytes}})
}
