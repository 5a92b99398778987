package guestlab

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// reexport serves $1 until its input ends. It needs a mount namespace of its own: the daemons keep state at fixed paths.
const reexport = `
mount -t tmpfs state /var/lib/nfs
mount -t tmpfs exports /etc/exports.d
mount -t nfsd nfsd /proc/fs/nfsd
touch /var/lib/nfs/etab /var/lib/nfs/rmtab
exportfs -o rw,fsid=7,no_subtree_check "10.0.0.0/24:$1"
rpc.mountd --foreground -N 4 >&2 &
trap 'kill $!; rpc.nfsd 0; exportfs -ua; exportfs -f' EXIT
rpc.nfsd -N 4 2
echo ready
cat`

// Reexport has the kernel's NFS server on the node's host export its Dir, and mounts that on another host.
func (n *Node) Reexport(to Host) (dir string, end func() error, err error) {
	server := n.Host.command("unshare", "--mount", "sh", "-ec", reexport, "sh", n.Dir)
	var log strings.Builder
	server.Stderr = &log
	input, err1 := server.StdinPipe()
	output, err2 := server.StdoutPipe()
	if err := errors.Join(err1, err2, server.Start()); err != nil {
		return "", nil, err
	}
	stop := func() error {
		if err := errors.Join(input.Close(), server.Wait()); err != nil {
			return fmt.Errorf("the second NFS server: %w: %s", err, &log)
		}
		return nil
	}
	dir = filepath.Join(n.home, "reexported")
	if _, err = bufio.NewReader(output).ReadString('\n'); err == nil {
		err = errors.Join(os.Mkdir(dir, 0o755), run(to.command("mount", "-t", "nfs", "-o", "vers=3,nolock,noacl,noac", n.Host.address()+":"+n.Dir, dir)))
	}
	if err != nil {
		return "", nil, errors.Join(err, stop())
	}
	return dir, func() error { return errors.Join(unix.Unmount(dir, unix.MNT_DETACH), stop()) }, nil
}
