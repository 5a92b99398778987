package lab

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// Status is the output of pagemesh status --json. It is spelled out here, not
// imported, so that a change to the contract fails the tests.
type Status struct {
	Name          string `json:"name"`
	PID           int    `json:"pid"`
	SupervisorPID int    `json:"supervisor_pid"`
	Probes        string `json:"probes"`
	Members       []struct {
		Name    string `json:"name"`
		State   string `json:"state"`
		Address string `json:"address"`
		Zone    string `json:"zone"`
	} `json:"members"`
	Mounts []struct {
		Origin   string `json:"origin"`
		At       string `json:"at"`
		Export   string `json:"export"`
		Unshared string `json:"unshared"`
	} `json:"mounts"`
	ResidentBytes int64 `json:"resident_bytes"`
	Bytes         struct {
		Origin int64 `json:"origin"`
		Peer   int64 `json:"peer"`
		Disk   int64 `json:"disk"`
		Served int64 `json:"served"`
	} `json:"bytes"`
	Forwards struct {
		Total    int64 `json:"total"`
		Wrong    int64 `json:"wrong"`
		Timeouts int64 `json:"timeouts"`
		Busy     int64 `json:"busy"`
		Corrupt  int64 `json:"corrupt"`
	} `json:"forwards"`
	Discards struct {
		Batches int64 `json:"batches"`
		Blocks  int64 `json:"blocks"`
	} `json:"discards"`
	Directory struct {
		Blocks int64 `json:"blocks"`
	} `json:"directory"`
	CallsInDoubt int64   `json:"calls_in_doubt"`
	Inodes       int64   `json:"inodes"`
	OpenFiles    int64   `json:"open_files"`
	Runtime      Runtime `json:"runtime"`
}

// Runtime is what a worker holds.
type Runtime struct {
	Goroutines  int64 `json:"goroutines"`
	Threads     int64 `json:"threads"`
	Descriptors int64 `json:"descriptors"`
	HeapBytes   int64 `json:"heap_bytes"`
}

// Alive returns the names of the living members, in order.
func (s Status) Alive() (names []string) {
	for _, m := range s.Members {
		if m.State == "alive" {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return names
}

// control runs a command that talks to the agent, and returns its output.
func (a *Agent) control(args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), poll.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, a.Binary, append(args, "--run-dir", a.RunDir)...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("pagemesh %s: %w: %s", args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return output, nil
}

// Status asks the agent how it is.
func (a *Agent) Status() (s Status, err error) {
	output, err := a.control("status", "--json")
	if err == nil {
		err = json.Unmarshal(output, &s)
	}
	return s, err
}

// Mallocs returns the exact number of objects that the worker has allocated, some dozens of them to answer this.
func (a *Agent) Mallocs() (int64, error) {
	var stats struct{ Mallocs int64 }
	output, err := a.control("profile", "memstats", "-")
	if err == nil {
		err = json.Unmarshal(output, &stats)
	}
	return stats.Mallocs, err
}

// Await returns the first status that passes a check.
func (a *Agent) Await(check func(Status) error) (s Status, err error) {
	err = poll.Until(func() (err error) {
		if s, err = a.Status(); err != nil {
			return err
		}
		return check(s)
	})
	return s, err
}
