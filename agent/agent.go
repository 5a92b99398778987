// Package agent runs a pagemesh agent, and talks to one that runs.
//
// An agent is several processes, all made from the running binary. So a program
// that calls Run must call RunChild first thing in main, and must come to the
// same Run again when it is started with the same arguments: that is how a
// restart reads the config that is on disk by then.
package agent

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/supervisor"
	"github.com/pagemesh/pagemesh/agent/internal/worker"
)

// RunChild does the work of a process that an agent has started, and exits. In any other it returns at once.
func RunChild() {
	var err error
	switch role() {
	case link.Worker:
		err = worker.Run()
	case link.Revisitor:
		err = supervisor.RunRevisitor()
	default:
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "pagemesh: the %s has failed: %v\n", role(), err)
		os.Exit(1)
	}
	os.Exit(0)
}

func role() link.Role { return link.Role(os.Getenv(link.RoleVariable)) }

// Run covers the origins until ctx ends, and then uncovers them. SIGHUP restarts
// the worker. The program should exit when Run returns. If the config is at
// fault, the error is a *ConfigError.
func Run(ctx context.Context, c Config) error {
	binary, err := installedBinary()
	if err != nil {
		return err
	}
	plan, err := c.plan(ctx, binary)
	if err != nil {
		return &ConfigError{err}
	}
	if role() == link.Checker {
		return cbor.NewEncoder(os.Stdout).Encode(plan)
	}
	return supervisor.Run(ctx, plan, binary)
}

// Status is the state of a running agent. It encodes as pagemesh status --json prints it.
type Status = control.Status

// ReadStatus asks the agent of a run directory. While its worker is being replaced, it waits.
func ReadStatus(ctx context.Context, runDir string) (*Status, error) {
	for tries := 1; ; tries++ {
		reply, err := control.Ask(ctx, runDir, control.WorkerSocket, control.Request{Command: control.ShowStatus})
		switch {
		case errors.Is(err, control.ErrDropped) && tries < 5:
			time.Sleep(20 * time.Millisecond)
		case err == nil && reply.Status == nil:
			return nil, errors.New("the agent has sent no status")
		default:
			return reply.Status, err
		}
	}
}

// Restart has the agent of a run directory hand over to the binary and config
// that are on disk. It returns when the new worker serves.
func Restart(ctx context.Context, runDir string) error {
	_, err := control.Ask(ctx, runDir, control.SupervisorSocket, control.Request{Command: control.Restart})
	return err
}
