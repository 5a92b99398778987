// Package doctor finds what keeps an agent from working well, and says how to cure it.
package doctor

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/bpf"
	"github.com/pagemesh/pagemesh/internal/wait"
	"github.com/pagemesh/pagemesh/transport"
)

// Verdict is how a check has ended.
type Verdict string

// The verdicts. With a warning the agent works, but not as well as it could.
const (
	OK      Verdict = "ok"
	Skipped Verdict = "skipped"
	Warning Verdict = "warning"
	Failure Verdict = "failure"
)

// Finding is the result of a check.
type Finding struct {
	Check   string  `json:"check"`
	Verdict Verdict `json:"verdict"`
	Detail  string  `json:"detail"`
	// Cure is empty only if the verdict is OK.
	Cure string `json:"cure,omitempty"`
}

// Failed reports whether the agent cannot work, or not for all nodes, until this is cured.
func (f Finding) Failed() bool { return f.Verdict == Failure }

// Failed turns one of the agent's errors, which give the cure after their last semicolon, into a finding.
func Failed(check string, err error) Finding {
	text := err.Error()
	if i := strings.LastIndex(text, "; "); i >= 0 {
		return Finding{check, Failure, text[:i], text[i+2:]}
	}
	return Finding{check, Failure, text, "correct the config, or the flags"}
}

// Machine checks what needs no config.
func Machine() []Finding {
	return []Finding{kernel(), rights(), fuse(), timeouts(fusedev.ReadTimeouts()), probes(), buffers(), updatedb(updatedbConfig), mountType()}
}

func kernel() Finding {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	return judgeKernel(unix.ByteSliceToString(name.Release[:]))
}

func judgeKernel(release string) Finding {
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor) // what cannot be read counts as too old
	switch version := major<<8 | minor; {
	case version < 5<<8|8:
		return Finding{"kernel", Failure, "Linux " + release + " is too old", "use Linux 5.12 or later"}
	case version < 5<<8|12:
		return Finding{"kernel", Warning, "Linux " + release + " cannot run the probes", "use Linux 5.12 or later"}
	}
	return Finding{"kernel", OK, "Linux " + release, ""}
}

func rights() Finding {
	if os.Geteuid() != 0 {
		return Finding{"rights", Warning, "you are not root, as the agent must be, so some checks are skipped", "run this with sudo"}
	}
	var caps [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0]); err != nil {
		return Finding{"rights", Failure, "cannot read the capabilities: " + err.Error(), "allow the capget system call"}
	}
	var missing []string
	for _, c := range []struct {
		bit  uint
		name string
	}{{unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN"}, {unix.CAP_SETUID, "CAP_SETUID"}, {unix.CAP_SETGID, "CAP_SETGID"}, {unix.CAP_SYS_PTRACE, "CAP_SYS_PTRACE"}} {
		if caps[0].Effective&(1<<c.bit) == 0 {
			missing = append(missing, c.name)
		}
	}
	if missing != nil {
		return Finding{"rights", Failure, "root lacks " + strings.Join(missing, ", "), "run the agent on the host, or give its container those capabilities"}
	}
	return Finding{"rights", OK, "root, with the capabilities that the agent needs", ""}
}

// NeedsRoot is the finding of a check that a user cannot make.
func NeedsRoot(check string) Finding {
	return Finding{check, Skipped, "needs root", "run this with sudo"}
}

func fuse() Finding {
	fd, err := cover.OpenDevice()
	switch {
	case errors.Is(err, unix.EACCES) && os.Geteuid() != 0:
		return NeedsRoot("FUSE")
	case err != nil:
		return Failed("FUSE", err)
	}
	_ = unix.Close(fd)
	return Finding{"FUSE", OK, "/dev/fuse opens", ""}
}

func timeouts(t fusedev.Timeouts) Finding {
	if t.Limit() == 0 {
		return Finding{"FUSE time-out", OK, "there is none, so calls wait as on a hard mount", ""}
	}
	return Finding{"FUSE time-out", Warning,
		fmt.Sprintf("the kernel allows a request %v, so a call that waits %v for the server or a lock fails with ETIMEDOUT", t.Limit(), t.Patience()), fusedev.TimeoutCure}
}

func probes() Finding {
	const loss = ", so there will be no discards, and more wrong forwards"
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err != nil {
		return Finding{"BTF", Warning, "the kernel has no BTF" + loss, "use a kernel that is built with CONFIG_DEBUG_INFO_BTF"}
	}
	if os.Geteuid() != 0 {
		return Finding{"BTF", OK, "the kernel has it", ""}
	}
	p, err := bpf.Load(bpf.Limits{Resident: 1, Evicted: 1})
	if err != nil {
		return Finding{"BTF", Warning, err.Error() + loss, "give the agent CAP_BPF and CAP_PERFMON, and see that the kernel is not locked down"}
	}
	_ = p.Close()
	return Finding{"BTF", OK, "the kernel has it, and the probes load", ""}
}

func buffers() Finding {
	switch err := transport.CheckBuffers(); {
	case err == nil:
		return Finding{"socket buffers", OK, "large enough", ""}
	case os.Geteuid() != 0:
		return NeedsRoot("socket buffers")
	default:
		return Finding{"socket buffers", Warning, err.Error() + ", so transfers will be slow", transport.BufferCure}
	}
}

// originPatience is how long a server may take before it counts as not answering.
const originPatience = 5 * time.Second

// Origin checks that an origin can be covered, unless it is, and that its server answers.
func Origin(spec cover.Spec, covered bool, runDir string) Finding {
	if os.Geteuid() != 0 && !covered {
		return NeedsRoot("origin")
	}
	var found Finding
	if !wait.For(wait.Go(func() { found = examine(spec, covered, cover.MovedIn(runDir)) }), originPatience) {
		return Finding{"origin", Failure, fmt.Sprintf("%q has not answered for %v", spec.Origin, originPatience), "check the NFS server, and the network to it"}
	}
	return found
}

func examine(spec cover.Spec, covered bool, moved cover.Moved) Finding {
	switch err := unix.Statfs(spec.At, new(unix.Statfs_t)); {
	case errors.Is(err, unix.ENOTCONN), errors.Is(err, unix.ECONNABORTED):
		return Finding{"origin", Failure, fmt.Sprintf("a dead agent has left its mount at %q", spec.At), "start the agent, which removes it"}
	case covered && err != nil:
		return Finding{"origin", Failure, fmt.Sprintf("%q: %v", spec.At, err), "check the NFS server's export, and the agent's log"}
	case covered:
		return onTop(spec.At)
	}
	if err := cover.Ready(spec); err != nil {
		return Failed("origin", err)
	}
	m, root, err := cover.Inspect(spec, moved)
	if err != nil {
		return Failed("origin", err)
	}
	defer unix.Close(root)
	if err := unix.Fstatfs(root, new(unix.Statfs_t)); err != nil {
		return Finding{"origin", Failure, fmt.Sprintf("%q: %v", spec.Origin, err), "check the NFS server's export, and mount it again"}
	}
	if _, kind := origin.FD(root).Mount(); kind.Unsound() != nil {
		return Unshared(spec.Origin, kind.Unsound().Error())
	}
	return Finding{"origin", OK, fmt.Sprintf("%q answers, and is the export %q", spec.Origin, m.Export), ""}
}

// onTop checks that programs reach the agent's mount at a path.
func onTop(at string) Finding {
	switch top, buried, err := cover.Other(at); {
	case err != nil:
		return Finding{"origin", Failure, fmt.Sprintf("%q: %v", at, err), "see the agent's log"}
	case top == nil:
	case !buried:
		return Finding{"origin", Warning, fmt.Sprintf("%q has been uncovered, but programs are still inside", at), "wait until they leave, or cover it again with pagemesh mount"}
	default:
		return Finding{"origin", Failure, fmt.Sprintf("%q leads to the %s mount at %q, not to the agent's", at, top.FSType, top.Mountpoint),
			"if that lasts, see the agent's log, and stop and start it"}
	}
	return Finding{"origin", OK, fmt.Sprintf("%q is covered, and answers", at), ""}
}

// Waiting reports a mount that the agent cannot make yet.
func Waiting(w control.Waiting) Finding {
	f := Failed("origin", errors.New(w.Why))
	if !strings.Contains(w.Why, "; ") {
		f.Cure = "see the agent's log"
	}
	f.Detail = fmt.Sprintf("the agent is waiting to cover %q: %s", w.At, f.Detail)
	return f
}
