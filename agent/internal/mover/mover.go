// Package mover uncovers an origin, and keeps the mounts that were made on the cover. Those below it
// move to the same places on the origin, and those that bury it stay where they are.
//
// The way to them leads through the worker, and perhaps to a server that does not answer. So it is
// taken by a process of its own, which holds no /dev/fuse and which nobody waits for beyond a limit.
package mover

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"time"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/link"
)

const (
	// reachTimeout bounds the way to the mounts, which are all sought at once.
	reachTimeout = 10 * time.Second
	// timeout bounds the whole process.
	timeout = 2 * reachTimeout

	// The descriptors that the process starts with.
	parentFD, originFD = 3, 4
)

// Order says whose mounts to move.
type Order struct {
	Mount cover.Mount `cbor:"1,keyasint"`
	// Insist says to go on without the mounts that cannot be reached.
	Insist bool        `cbor:"2,keyasint,omitempty"`
	Moved  cover.Moved `cbor:"3,keyasint"`
	// Lift is set by the function of that name.
	Lift bool `cbor:"4,keyasint,omitempty"`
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
func Uncover(o Order, site cover.Site, root int, log *slog.Logger) error {
	table, err := cover.ReadTable()
	if err != nil {
		return err
	}
	if table.Bears(&o.Mount) {
		r, err := ask(o, site, root)
		for _, at := range r.Moved {
			log.Info("moved a mount onto the origin", "at", at)
		}
		if LogLost(log, r.Lost); err == nil || !o.Insist {
			return err
		}
		log.Error("cannot move the mounts below a covered path", "error", err)
	}
	lost, err := o.Mount.Detach(site)
	LogLost(log, lost)
	return err
}

// LogLost names the mounts that have gone with one of ours.
func LogLost(log *slog.Logger, lost []string) {
	for _, mount := range lost {
		log.Error("a mount below a covered path is gone", "mount", mount, "cure", "mount it again")
	}
}

func ask(o Order, site cover.Site, root int) (r report, err error) {
	duplicate, err := unix.FcntlInt(uintptr(root), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return r, err
	}
	origin := os.NewFile(uintptr(duplicate), "origin")
	defer origin.Close()
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{"pagemesh-mover"}, Env: link.Mover.Environment(), Dir: "/",
		Stderr: os.Stderr, ExtraFiles: []*os.File{site.Parent, origin},
	}
	input, err1 := cmd.StdinPipe()
	output, err2 := cmd.StdoutPipe()
	if err := errors.Join(err1, err2, cmd.Start()); err != nil {
		return r, fmt.Errorf("start the process that moves the mounts on %q: %w", o.Mount.Spec.At, err)
	}
	defer awaitEnd(cmd)
	defer time.AfterFunc(timeout, func() { _, _ = cmd.Process.Kill(), output.Close() }).Stop()
	_ = cbor.NewEncoder(input).Encode(o) // if it fails, there is no report
	if err := link.Decoder.NewDecoder(output).Decode(&r); err != nil {
		return r, fmt.Errorf("the mounts on %q have not been moved within %v: %w; check that their servers answer", o.Mount.Spec.At, timeout, err)
	}
	if r.Error != "" {
		return r, errors.New(r.Error)
	}
	return r, nil
}

// awaitEnd waits for the mover, whose descriptors keep the mounts busy. It gives
// up soon, because the mover cannot end while one of its threads waits for the worker.
func awaitEnd(mover *exec.Cmd) {
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = mover.Wait() // its report has the result
	}()
	select {
	case <-ended:
	case <-time.After(2 * time.Second):
	}
}

// Run is the mover's process.
func Run() error {
	// These may be meant for the whole agent, and a mount that is on its way would be lost.
	signal.Ignore(unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGPIPE)
	var m move
	if err := link.Decoder.NewDecoder(os.Stdin).Decode(&m.Order); err != nil {
		return fmt.Errorf("read the order: %w", err)
	}
	m.site = cover.Site{Parent: os.NewFile(parentFD, "parent"), Name: filepath.Base(m.Mount.Spec.At)}
	do := m.uncover
	if m.Lift {
		do = m.lift
	}
	if err := do(); err != nil {
		m.report.Error = err.Error()
	}
	return cbor.NewEncoder(os.Stdout).Encode(m.report)
}
