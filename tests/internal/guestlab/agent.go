package guestlab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// Build is the path of a pagemesh binary in the guest.
type Build string

// The builds that the host puts on the guest's tmpfs.
const (
	Product   Build = "/lab/bin/pagemesh"
	NoVersion Build = "/lab/bin/pagemesh-noversion" // the version check is switched off
)

// Agent is a running `pagemesh agent`.
type Agent struct {
	build   Build
	runDir  string
	logFile string
	cmd     *exec.Cmd
	exited  chan struct{}
	exitErr error // valid once exited is closed
}

func (n *Node) startAgent(build Build, flags ...string) error {
	a := &Agent{build: build, runDir: filepath.Join(n.home, "run"), logFile: filepath.Join(n.home, "log"), exited: make(chan struct{})}
	log, err := os.Create(a.logFile)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	mount := n.Dir
	if n.Export != "" {
		mount += ",export=" + n.Export
	}
	args := []string{string(build), "agent", "--name", n.Host.String(), "--mount", mount, "--run-dir", a.runDir}
	a.cmd = n.Host.command(slices.Concat(args, flags, n.Flags)...)
	a.cmd.Stdout, a.cmd.Stderr = log, log
	a.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := a.cmd.Start(); err != nil {
		return err
	}
	go func() {
		a.exitErr = a.cmd.Wait()
		close(a.exited)
	}()
	n.Agent = a
	return nil
}

// Uncover stops the node's agent, which must exit with status 0.
func (n *Node) Uncover() error {
	a := n.Agent
	n.Agent = nil
	_ = a.cmd.Process.Signal(syscall.SIGTERM) // if it has gone already, its status tells why
	select {
	case <-a.exited:
	case <-time.After(poll.Patience):
		_ = syscall.Kill(-a.cmd.Process.Pid, syscall.SIGKILL)
		return fmt.Errorf("the agent on %v ignored SIGTERM:\n%s", n.Host, a.Log())
	}
	if a.exitErr != nil {
		return fmt.Errorf("the agent on %v: %w:\n%s", n.Host, a.exitErr, a.Log())
	}
	return nil
}

// awaitMembers waits until the agent serves and sees that many live members.
func (a *Agent) awaitMembers(want int) error {
	err := poll.Until(func() error {
		select {
		case <-a.exited:
			return poll.Hopeless(errors.Join(errors.New("the agent exited"), a.exitErr))
		default:
		}
		status, err := a.Status()
		if alive := status.Alive(); err == nil && len(alive) != want {
			err = fmt.Errorf("the agent sees %q alive, want %d members", alive, want)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("%w:\n%s", err, a.Log())
	}
	return nil
}

// control runs a pagemesh command against the agent, as root whoever calls.
func (a *Agent) control(args ...string) (out []byte, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), poll.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, string(a.build), append(args, "--run-dir", a.runDir)...)
	Root.Do(func() { out, err = cmd.Output() })
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%s: %w: %s", cmd, err, exit.Stderr)
	}
	return out, err
}

// Status runs `pagemesh status`.
func (a *Agent) Status() (status lab.Status, err error) {
	out, err := a.control("status", "--json")
	if err == nil {
		err = json.Unmarshal(out, &status)
	}
	return status, err
}

// Restart runs `pagemesh restart`.
func (a *Agent) Restart() error {
	_, err := a.control("restart")
	return err
}

// Run runs any other command against the agent.
func (a *Agent) Run(args ...string) error {
	_, err := a.control(args...)
	return err
}

// Command returns the words with which another process can run a command against the agent.
func (a *Agent) Command(name string) []string {
	return []string{string(a.build), name, "--run-dir", a.runDir}
}

// Log returns all that the agent has logged.
func (a *Agent) Log() string {
	log, err := os.ReadFile(a.logFile)
	if err != nil {
		return err.Error()
	}
	return string(log)
}
