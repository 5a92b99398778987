package guestvm

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// silenceLimit is how long a guest may print nothing before it counts as hung.
// It exceeds the limit on one test inside, whose report says more than ours.
const silenceLimit = 6 * time.Minute

// Guest is one boot of one kernel.
type Guest struct {
	Cache  Cache
	Kernel Kernel
	// Stage is copied to /lab in the guest, a tmpfs. It holds boot/init.sh,
	// the first process, and the job.sh that the guest runs.
	Stage string
	// Work is an empty directory for the disks and the kernel's log.
	Work string
	// CountInstructions gives the guest one processor, and a clock that advances by a nanosecond for each of
	// its instructions. As much then happens within a cache's timeout as on real hardware, however busy the host is.
	CountInstructions bool
	// Print receives each line of the job's output as it comes.
	Print func(line string)
}

// Run boots the guest and waits until it has switched off. It returns an error
// if the job fails, the guest hangs, or the kernel reports trouble.
func (g Guest) Run(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	qemu, err := g.command(ctx)
	if err != nil {
		return err
	}
	var complaints strings.Builder
	qemu.Stderr = &complaints
	output, err := qemu.StdoutPipe()
	if err != nil {
		return err
	}
	if err := qemu.Start(); err != nil {
		return err
	}
	limit := silenceLimit
	if g.CountInstructions {
		limit *= 10 // its time passes that much more slowly, or more
	}
	hung := time.AfterFunc(limit, func() { cancel(fmt.Errorf("the guest printed nothing for %v", limit)) })
	defer hung.Stop()
	jobErr := g.follow(output, func() { hung.Reset(limit) })
	err = errors.Join(jobErr, qemu.Wait(), context.Cause(ctx))

	console, readErr := os.ReadFile(filepath.Join(g.Work, "console"))
	if err = errors.Join(err, readErr, kernelTrouble(string(console))); err != nil {
		return fmt.Errorf("%w\nQEMU's log:\n%sthe kernel's log:\n%s", err, &complaints, console)
	}
	return nil
}

// follow passes on the guest's output to its end, and returns the job's verdict.
func (g Guest) follow(output io.Reader, alive func()) error {
	verdict := errors.New("the guest stopped before its job ended")
	for lines := bufio.NewReader(output); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return verdict
		}
		alive()
		line = strings.TrimRight(line, "\r\n")
		switch status, ended := strings.CutPrefix(line, "guest: exit status "); {
		case !ended:
			g.Print(line)
		case status == "0":
			verdict = nil
		default:
			verdict = fmt.Errorf("the guest's job ended with status %s", status)
		}
	}
}

func (g Guest) command(ctx context.Context) (*exec.Cmd, error) {
	kernelDir, err := g.Cache.kernel(ctx, g.Kernel)
	if err != nil {
		return nil, err
	}
	if err := makeInitramfs(ctx, g.Work, kernelDir, filepath.Join(g.Stage, "boot", "init.sh")); err != nil {
		return nil, err
	}
	disks, err := makeDisks(ctx, g.Work)
	if err != nil {
		return nil, err
	}
	const share = "local,security_model=none,readonly=on,multidevs=remap"
	// Not KVM: within some virtual machines it opens, and then never boots a guest.
	processors := []string{"-accel", "tcg,thread=multi", "-smp", "2"}
	if g.CountInstructions {
		processors = []string{"-accel", "tcg,thread=single", "-smp", "1", "-icount", "shift=0,sleep=on"}
	}
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", append(slices.Concat(disks, processors),
		"-cpu", "max", "-m", "768M",
		"-nodefaults", "-display", "none", "-nic", "none", "-no-reboot",
		"-serial", "file:console", "-serial", "stdio",
		"-virtfs", share+",mount_tag=host,path=/",
		"-virtfs", share+",mount_tag=stage,path="+g.Stage,
		"-kernel", filepath.Join(kernelDir, "vmlinuz"), "-initrd", "initramfs",
		// All that follows panic=-1 makes emulation cheaper, or tolerates its pauses.
		"-append", "console=ttyS0 loglevel=5 panic=-1 mitigations=off no5lvl init_on_alloc=0 no_timer_check tsc=reliable cryptomgr.notests",
	)...)
	qemu.Dir = g.Work
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return qemu, nil
}
