// Package task reads from /proc what a FUSE request does not say about its caller.
package task

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"

	"golang.org/x/sys/unix"
)

// ID is a thread's id. It is 0 for a thread outside the agent's PID namespace.
type ID uint32

// Status is the part of /proc/ID/status that the agent uses.
type Status struct {
	// UIDs are the real, effective, saved and file system user ids.
	UIDs [4]uint32
	// GID is the file system group id.
	GID    uint32
	Groups []uint32
	// Capabilities are the effective ones, within the thread's user namespace.
	Capabilities uint64
	// Signals, with bit 0 for signal 1.
	pending, harmless uint64
}

func readFile(id ID, name string, space []byte) ([]byte, error) {
	fd, err := unix.Open("/proc/"+strconv.FormatUint(uint64(id), 10)+"/"+name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd) // nothing was written
	for {
		// Each read from 0 is one snapshot, and all of it if there is room.
		n, err := unix.Pread(fd, space, 0)
		if err != nil {
			return nil, err
		}
		if n < len(space) {
			return space[:n], nil
		}
		space = make([]byte, 8*len(space))
	}
}

// ReadStatus reads a thread's status.
func ReadStatus(id ID) (Status, error) {
	var space [4096]byte
	text, err := readFile(id, "status", space[:])
	if err != nil {
		return Status{}, fmt.Errorf("read the status of thread %d: %w", id, err)
	}
	return parseStatus(text)
}

func parseStatus(text []byte) (Status, error) {
	var (
		s    Status
		seen int
		errs error
	)
	number := func(field []byte, base, bits int) uint64 {
		n, err := strconv.ParseUint(string(bytes.TrimSpace(field)), base, bits)
		if err != nil {
			errs = err
		}
		return n
	}
	// The kernel escapes line breaks in the one field that a process can set.
	for line := range bytes.Lines(text) {
		key, value, _ := bytes.Cut(line, []byte(":"))
		switch string(key) {
		case "Uid":
			i := 0
			for field := range bytes.FieldsSeq(value) {
				if i < len(s.UIDs) {
					s.UIDs[i] = uint32(number(field, 10, 32))
				}
				i++
			}
			if i == len(s.UIDs) {
				seen |= 1
			}
		case "Gid":
			for field := range bytes.FieldsSeq(value) {
				s.GID = uint32(number(field, 10, 32))
			}
		case "Groups":
			for field := range bytes.FieldsSeq(value) {
				s.Groups = append(s.Groups, uint32(number(field, 10, 32)))
			}
			seen |= 2
		case "SigPnd", "ShdPnd":
			s.pending |= number(value, 16, 64)
		case "SigBlk", "SigIgn", "SigCgt":
			s.harmless |= number(value, 16, 64)
		case "CapEff":
			s.Capabilities = number(value, 16, 64)
			if seen == 3 && errs == nil {
				return s, nil
			}
		}
	}
	return Status{}, errors.Join(errors.New("the status lacks the ids, groups or capabilities"), errs)
}

// survivable are the signals whose default action does not end a process.
const survivable = 1<<(unix.SIGCHLD-1) | 1<<(unix.SIGCONT-1) | 1<<(unix.SIGURG-1) | 1<<(unix.SIGWINCH-1) |
	1<<(unix.SIGSTOP-1) | 1<<(unix.SIGTSTP-1) | 1<<(unix.SIGTTIN-1) | 1<<(unix.SIGTTOU-1)

func (s Status) dying() bool { return s.pending&^s.harmless&^survivable != 0 }

// Dying reports whether a signal is pending that will end the thread.
func Dying(id ID) bool {
	s, err := ReadStatus(id)
	return err == nil && s.dying()
}
