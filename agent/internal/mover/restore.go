package mover

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
)

// Restore puts back on a new cover the mounts that cover.Moved.Stricter names. Its worker must be serving.
func Restore(request Request, site cover.Site, root int, log *slog.Logger) {
	table, err := cover.ReadTable()
	if err == nil && len(request.Moved.Stricter(table, &request.Mount)) > 0 {
		var r report
		request.Restore = true
		r, err = ask(request, site, root)
		r.log(log, "moved a mount back onto the cover")
	}
	if err != nil {
		log.Error("a mount below a covered path is out of reach until the agent stops", "error", err)
	}
}

func (m *move) restore() (errs error) {
	m.table, errs = cover.ReadTable()
	if errs != nil {
		return errs
	}
	m.root, errs = m.openSite()
	if errs != nil {
		return errs
	}
	for _, i := range m.Moved.Stricter(m.table, &m.Mount) {
		if err := m.restoreOne(i); err != nil {
			errs = errors.Join(errs, fmt.Errorf("%s: %w", i.Mountpoint, err))
		}
	}
	return errs
}

// restoreOne has to leave the programs that are in the mount with the old one, and to mount a copy. Nothing can be
// moved off a shared origin, and the worker shows the mount point only once the mount is gone from it.
func (m *move) restoreOne(i *mountinfo.Info) error {
	rest := strings.TrimPrefix(i.Mountpoint, m.Mount.Spec.Origin)
	w, _, err := walkOrigin(rest)
	if err != nil {
		return err
	}
	bottom, copies, err := popStack(m.table, cover.Table{i}, func() (int, error) { return w.follow(originFD) })
	if err == nil {
		var copied int
		if copied, err = takeOff(bottom); err == nil {
			copies = append([]int{copied}, copies...)
		}
	}
	var (
		place int
		gone  error
	)
	if err == nil {
		place, err = w.follow(m.root)
	}
	if err == nil {
		m.Moved.Remove(i)
		m.report.Moved = append(m.report.Moved, m.Mount.Spec.At+rest)
	} else {
		place, gone = w.follow(originFD) // back to where it was
	}
	for _, mount := range copies {
		failed := gone
		if failed == nil {
			failed = moveTo(mount, place)
		}
		if failed != nil {
			m.lose(i.Mountpoint, failed)
		}
	}
	return err
}
