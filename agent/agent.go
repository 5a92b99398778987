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

	"github.com/fxamacker/cbor/v2"

	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/mover"
	"github.com/pagemesh/pagemesh/agent/internal/supervisor"
	"github.com/pagemesh/pagemesh/agent/internal/worker"
)

// RunChild does the work of a process that an agent has started, and exits. In any other it returns at once.
func RunChild() {
	var err error
	switch role() {
	case link.Worker:
		err = worker.Run()
	case link.Lookups:
		err = supervisor.RunLookups()
	case link.Job:
		err = supervisor.RunJob()
	case link.Mover:
		err = mover.Run()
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
		if _, ok := errors.AsType[*ConfigError](err); !ok {
			err = &ConfigError{Err: err}
		}
		return err
	}
	if role() == link.Checker {
		return cbor.NewEncoder(os.Stdout).Encode(plan)
	}
	return supervisor.Run(ctx, plan, binary)
}
