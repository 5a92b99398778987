package guestlab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Export is the exported directory, as the server sees it. Below it, small/ and
// quota/ are file systems of their own, of 16 MiB each, and volumes/ is a btrfs.
const Export = "/srv/export"

// Version is a version of NFS, as the mount option vers= spells it.
type Version string

// The versions that the lab tests.
const (
	V3  Version = "3"
	V42 Version = "4.2"
)

// Host is one of the lab's four NFS clients, numbered from 1.
type Host int

func (h Host) String() string { return "n" + strconv.Itoa(int(h)) }

func (h Host) address() string { return "10.0.0." + strconv.Itoa(int(h)) }

// command prepares a program to run with the host's network and name.
func (h Host) command(args ...string) *exec.Cmd {
	namespaces := filepath.Join("/lab/nodes", h.String())
	enter := []string{"--net=" + namespaces + "/net", "--uts=" + namespaces + "/uts"}
	return exec.CommandContext(context.Background(), "nsenter", append(enter, args...)...)
}

// Node is one mount of the export on one host, with caches of its own.
type Node struct {
	Host Host
	// Dir is where programs find the export, through the agent if there is one.
	Dir string
	// Beneath leads to the same NFS mount as Dir, and is never covered.
	Beneath string
	// Export, if set, is the name under which an agent is to know the origin.
	Export string
	// Flags are given to this node's agent alone.
	Flags []string
	// Agent is nil while the node is on plain NFS.
	Agent *Agent

	home string
}

// NewNode returns a node on whose Dir nothing is mounted yet.
func NewNode(host Host) (*Node, error) {
	home, err := os.MkdirTemp("/lab", host.String()+"-")
	if err != nil {
		return nil, err
	}
	n := &Node{Host: host, home: home, Dir: home + "/nfs", Beneath: home + "/beneath"}
	return n, errors.Join(os.Chmod(home, 0o755), os.Mkdir(n.Dir, 0o755), os.Mkdir(n.Beneath, 0o755))
}

// Mount mounts the export on a host, with any further mount options.
func Mount(host Host, version Version, options ...string) (*Node, error) {
	n, err := NewNode(host)
	if err != nil {
		return nil, err
	}
	if err := n.MountNFS(version, options...); err != nil {
		return nil, err
	}
	if err := unix.Mount(n.Dir, n.Beneath, "", unix.MS_BIND, ""); err != nil {
		return nil, err
	}
	return n, unix.Mount("", n.Beneath, "", unix.MS_PRIVATE, "")
}

// MountNFS mounts the export on top of whatever is at the node's Dir.
func (n *Node) MountNFS(version Version, options ...string) error {
	// By default, tests would wait up to a minute for NFS to notice a change.
	options = append([]string{"vers=" + string(version), "nosharecache", "actimeo=2"}, options...)
	if mounted, _ := mountinfo.Mounted(n.Dir); mounted { // the script would do nothing
		return run(n.Host.command("mount", "-t", "nfs", "-o", "hard,"+strings.Join(options, ","), "server:"+Export, n.Dir))
	}
	return run(n.Host.command("sh", "/lab/provision/mount.sh", "server:"+Export, n.Dir, strings.Join(options, ",")))
}

// Close stops the agent and unmounts. It reports whatever the agent left
// behind, and removes it all the same.
func (n *Node) Close() error {
	var err error
	if n.Agent != nil {
		err = n.Uncover()
	}
	mounts, listErr := mountinfo.GetMounts(mountinfo.PrefixFilter(n.home))
	for _, m := range slices.Backward(mounts) {
		if strings.HasPrefix(m.FSType, "fuse") {
			err = errors.Join(err, fmt.Errorf("the agent left a mount at %s", m.Mountpoint))
		}
		err = errors.Join(err, unix.Unmount(m.Mountpoint, unix.MNT_DETACH))
	}
	return errors.Join(err, listErr)
}

// ServerBytes returns how many bytes of files the server has sent to this
// mount, by the count of the kernel's NFS client.
func (n *Node) ServerBytes() (int64, error) {
	stats, err := os.ReadFile("/proc/self/mountstats")
	if err != nil {
		return 0, err
	}
	_, ours, _ := strings.Cut(string(stats), " mounted on "+n.Beneath+" ")
	_, counts, _ := strings.Cut(ours, "bytes:")
	var other, sent int64
	_, err = fmt.Sscan(counts, &other, &other, &other, &other, &sent)
	return sent, err
}

// UnplugServer makes the NFS server fall silent. The nodes still reach each other.
func UnplugServer() error { return setServerLink("down") }

// PlugServer undoes UnplugServer.
func PlugServer() error { return setServerLink("up") }

// LoseServer makes the server unreachable from the node's host alone.
func (n *Node) LoseServer() error { return n.routeToServer("add") }

// RegainServer undoes LoseServer.
func (n *Node) RegainServer() error { return n.routeToServer("del") }

func (n *Node) routeToServer(change string) error {
	const server Host = 100
	return run(n.Host.command("ip", "route", change, "unreachable", server.address()))
}

func setServerLink(state string) error {
	return run(exec.CommandContext(context.Background(), "ip", "link", "set", "server", state))
}

func run(cmd *exec.Cmd) error {
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", cmd, err, out)
	}
	return nil
}

// OnServer runs a script where the server's daemons have their mounts and state.
func OnServer(script string) error {
	return run(exec.CommandContext(context.Background(), "sh", "-ec", `nsenter --mount --target "$(busybox pidof rpc.mountd)" sh -ec "$0"`, script))
}
