package lab

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/moby/sys/mountinfo"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// Close stops the agents and takes the lab down. It reports an agent that ends
// badly, and any process or mount that is left over, and removes those too.
func (l *Lab) Close() error {
	errs := []error{l.StopAgents(), Each(l.Nodes, (*Node).close)}
	if l.Server != nil {
		l.Server.Kill()
	}
	if l.network != nil {
		l.network.Close()
	}
	_ = syscall.Unmount(l.exportDir(), syscall.MNT_DETACH) // not mounted if the start failed early

	left, err := mountinfo.GetMounts(mountinfo.PrefixFilter(l.Dir))
	for _, m := range slices.Backward(left) {
		errs = append(errs, fmt.Errorf("leaked a %s mount at %s", m.FSType, m.Mountpoint), syscall.Unmount(m.Mountpoint, syscall.MNT_DETACH))
	}
	return errors.Join(append(errs, err, os.RemoveAll(l.Dir))...)
}

func (n *Node) close() error {
	leaked := poll.Until(func() error {
		if strays := n.Processes(); len(strays) > 0 {
			name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", strays[0]))
			return fmt.Errorf("leaked processes %v: %s", strays, strings.ReplaceAll(string(name), "\x00", " "))
		}
		return nil
	})
	for _, pid := range n.Processes() {
		_ = syscall.Kill(pid, syscall.SIGKILL) // it may just have ended
	}

	var busy error
	if MountsAt(n.Origin) > 0 {
		// Files of a process that has just died are closed a moment later.
		if err := poll.Until(func() error { return syscall.Unmount(n.Origin, 0) }); err != nil {
			busy = fmt.Errorf("unmount the origin: %w", err)
		}
	}
	if n.client != nil {
		n.client.Kill()
	}
	return errors.Join(leaked, busy)
}

// Processes lists what runs on the node, but for its NFS client.
func (n *Node) Processes() (pids []int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		// This process's first thread may be visiting the node.
		if err == nil && pid != os.Getpid() && n.Holds(pid) && (n.client == nil || pid != n.client.PID()) {
			pids = append(pids, pid)
		}
	}
	return pids
}
