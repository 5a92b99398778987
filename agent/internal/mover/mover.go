// Package mover uncovers an origin, and keeps the mounts that were made on the cover. Those below it
// move to the same places on the origin, and those that bury it stay where they are.
//
// The way to them leads through the worker, and perhaps to a server that does not answer. So it is
// taken by a process of its own, which holds no /dev/fuse and which nobody waits for beyond a limit.
package mover

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"time"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// reachTimeout bounds the way to the mounts, which are all sought at once.
	reachTimeout = 10 * time.Second
	// timeout bounds the whole process.
	timeout = 2 * reachTimeout

	// The descriptors that the process starts with.
	parentFD, originFD = 3, 4
)

// Request says whose mounts to move.
type Request struct {
	Mount cover.Mount `cbor:"1,keyasint"`
	// Force says to go on without the mounts that cannot be reached.
	Force bool        `cbor:"2,keyasint,omitempty"`
	Moved cover.Moved `cbor:"3,keyasint"`
	// Restore is set by the function of that name.
	Restore bool `cbor:"4,keyasint,omitempty"`
}

// report is the process's answer.
type report struct {
	// Moved has the new mount points.
	Moved []string `cbor:"1,keyasint,omitempty"`
	// Lost says of each mount that has been given up which it is, and why.
	Lost  []string `cbor:"2,keyasint,omitempty"`
	Error string   `cbor:"3,keyasint,omitempty"`
}

// Uncover takes a mount out of the table. Its worker must be serving. root is the origin's directory.
func Uncover(request Request, site cover.Site, root int, log *slog.Logger) error {
	table, err := cover.ReadTable()
	if err != nil {
		return err
	}
	if table.HasSubmounts(&request.Mount) {
		r, err := ask(request, site, root)
		r.log(log, "moved a mount onto the origin")
		if err == nil || !request.Force {
			return err
		}
		log.Error("cannot move the mounts below a covered path", "error", err)
	}
	return request.Mount.Detach(site, log)
}

func (r report) log(log *slog.Logger, moved string) {
	for _, at := range r.Moved {
		log.Info(moved, "at", at)
	}
	for _, mount := range r.Lost {
		cover.LogLost(log, mount)
	}
}

func ask(request Request, site cover.Site, root int) (r report, err error) {
	duplicate, err := unix.FcntlInt(uintptr(root), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return r, err
	}
	origin := os.NewFile(uintptr(duplicate), "origin")
	defer origin.Close()
	child, err := link.Mover.Start(context.Background(), "pagemesh-mover", site.Parent, origin)
	if err != nil {
		return r, fmt.Errorf("start the process that moves the mounts on %q: %w", request.Mount.Spec.At, err)
	}
	// The mover's descriptors keep the mounts busy, so its end is waited for. That is given
	// up soon, because it cannot end while one of its threads waits for the worker.
	defer func() { wait.For(wait.Go(func() { _ = child.Wait() }), 2*time.Second) }() // its report has the result
	defer time.AfterFunc(timeout, func() { _, _ = child.Process.Kill(), child.Output.Close() }).Stop()
	_ = child.Encode(request) // if it fails, there is no report
	if err := child.Decode(&r); err != nil {
		return r, fmt.Errorf("the mounts on %q have not been moved within %v: %w; check that their servers answer", request.Mount.Spec.At, timeout, err)
	}
	if r.Error != "" {
		return r, errors.New(r.Error)
	}
	return r, nil
}

// Run is the mover's process.
func Run() error {
	// These may be meant for the whole agent, and a mount that is on its way would be lost.
	signal.Ignore(unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGPIPE)
	var m move
	if err := link.Decoder.NewDecoder(os.Stdin).Decode(&m.Request); err != nil {
		return fmt.Errorf("read the request: %w", err)
	}
	m.site = cover.Site{Parent: os.NewFile(parentFD, "parent"), Name: filepath.Base(m.Mount.Spec.At)}
	do := m.uncover
	if m.Restore {
		do = m.restore
	}
	if err := do(); err != nil {
		m.report.Error = err.Error()
	}
	return cbor.NewEncoder(os.Stdout).Encode(m.report)
}
