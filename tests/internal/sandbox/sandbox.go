// Package sandbox runs a program again in private mount, process and network
// namespaces. When the program or its starter ends, in whatever way, the kernel
// kills every process inside and drops every mount and link: so a lab leaves
// nothing behind even after SIGKILL, and two labs cannot meet.
package sandbox

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/pagemesh/pagemesh/tests/internal/child"
)

// Scratch is an empty directory in memory, seen only inside the sandbox.
const Scratch = "/run"

const (
	insideVariable = "PAGEMESH_LAB_SANDBOX"
	lifelineFD     = 3
	signalled      = 128 // a shell's exit code for a signal is this plus its number
)

var initRole = child.NewRole("sandbox", runInit)

// Inside tells whether this process is the program of a sandbox.
func Inside() bool { return os.Getenv(insideVariable) != "" && os.Getppid() == 1 }

// Rerun runs this program in a sandbox, with the same arguments, and returns
// its exit code. The program must call child.PlayRole before anything else.
func Rerun() (int, error) {
	// The sandbox ends when it reads the end of this pipe, which it does when this process dies.
	lifeline, held, err := os.Pipe()
	if err != nil {
		return 1, err
	}
	defer lifeline.Close()
	defer held.Close()

	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer signal.Stop(signals)

	cmd := initRole.Command(os.Args)
	cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = os.Stdout, os.Stderr, []*os.File{lifeline}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWPID | syscall.CLONE_NEWNET}
	if err := cmd.Start(); err != nil {
		return 1, fmt.Errorf("create namespaces, which takes root outside a container, or a privileged one: %w", err)
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = cmd.Wait() // its state says how it ended
	}()
	select {
	case s := <-signals:
		held.Close()
		<-ended
		return signalled + int(s.(syscall.Signal)), nil
	case <-ended:
		return exitCode(cmd.ProcessState.Sys().(syscall.WaitStatus)), nil
	}
}

func exitCode(s syscall.WaitStatus) int {
	if s.Signaled() {
		return signalled + int(s.Signal())
	}
	return s.ExitStatus()
}

// runInit is the sandbox's first process. It starts the program and reaps orphans.
func runInit(args []string) error {
	syscall.CloseOnExec(lifelineFD)
	go func() {
		_, _ = io.Copy(io.Discard, os.NewFile(lifelineFD, "lifeline"))
		os.Exit(1)
	}()
	// As a slave, the sandbox does not pin what the host unmounts.
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("detach from the host's mounts: %w", err)
	}
	if err := errors.Join(syscall.Mount("proc", "/proc", "proc", 0, ""), syscall.Mount("scratch", Scratch, "tmpfs", 0, "mode=755")); err != nil {
		return fmt.Errorf("mount /proc and %s: %w", Scratch, err)
	}
	syscall.Umask(0o022)

	program := &exec.Cmd{Path: "/proc/self/exe", Args: args, Env: append(os.Environ(), insideVariable+"=1"), Stdout: os.Stdout, Stderr: os.Stderr}
	if err := program.Start(); err != nil {
		return err
	}
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, 0, nil)
		if pid == program.Process.Pid {
			os.Exit(exitCode(status))
		}
		if err != nil && !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}
