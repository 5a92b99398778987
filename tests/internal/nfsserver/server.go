// Package nfsserver runs nfs-ganesha, an NFS server in user space, on a host of a lab.
package nfsserver

import (
	_ "embed"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/child"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/nfsclient"
	"github.com/pagemesh/pagemesh/tests/internal/poll"
	"github.com/pagemesh/pagemesh/tests/internal/sandbox"
)

const (
	nfsPort, mountPort = 2049, 20048
	exportPath         = sandbox.Scratch + "/export"
	configPath         = sandbox.Scratch + "/ganesha.conf"
)

//go:embed ganesha.conf
var configFormat string

// Programs lists the commands that the server needs.
var Programs = []string{"ganesha.nfsd", "rpcbind"}

var serverRole = child.NewRole("nfs-server", serve)

// A Server exports one directory.
type Server struct {
	*network.Host
	*child.Process
	// Dir is the exported directory. What is done there is done on the server, behind its clients' backs.
	Dir    string
	Export nfsclient.Export
}

// Start exports dir from a host, and returns once the server listens.
func Start(host *network.Host, dir, logFile string) (*Server, error) {
	cmd := serverRole.Command(dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	process, err := host.Start(cmd, logFile)
	if err != nil {
		return nil, err
	}
	s := &Server{Host: host, Process: process, Dir: dir, Export: nfsclient.Export{
		NFS: netip.AddrPortFrom(host.Addr, nfsPort), Mount: netip.AddrPortFrom(host.Addr, mountPort), Path: exportPath,
	}}
	if err := poll.Until(s.listening); err != nil {
		process.Kill()
		log, _ := os.ReadFile(logFile)
		return nil, fmt.Errorf("start nfs-ganesha: %w\n%s", err, log)
	}
	return s, nil
}

func (s *Server) listening() error {
	if s.Exited() {
		return poll.Hopeless(errors.New("it exited"))
	}
	return s.Do(func() error {
		return errors.Join(knock("tcp", s.Export.NFS.String()), knock("tcp", s.Export.Mount.String()))
	})
}

func knock(network, address string) error {
	conn, err := net.Dial(network, address)
	if err == nil {
		conn.Close()
	}
	return err
}

// serve becomes ganesha, beside the rpcbind that it insists on.
func serve(dir string) error {
	if err := isolate(dir); err != nil {
		return fmt.Errorf("make a private %s: %w", sandbox.Scratch, err)
	}
	rpcbind := exec.Command("rpcbind", "-f")
	rpcbind.Stderr = os.Stderr
	if err := rpcbind.Start(); err != nil {
		return err
	}
	if err := poll.Until(func() error { return knock("unix", "/run/rpcbind.sock") }); err != nil {
		return err
	}
	if err := os.WriteFile(configPath, fmt.Appendf(nil, configFormat, nfsPort, mountPort, exportPath), 0o644); err != nil {
		return err
	}
	ganesha, err := exec.LookPath("ganesha.nfsd")
	if err != nil {
		return err
	}
	return syscall.Exec(ganesha, []string{ganesha, "-F", "-f", configPath, "-L", "STDERR", "-N", "WARN", "-p", "/run/ganesha.pid"}, os.Environ())
}

// isolate replaces /run, where rpcbind's socket must be, by one that holds only
// the export. That also lets go of the mounts of other labs.
func isolate(dir string) error {
	tree, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return err
	}
	if err := unix.Unmount(sandbox.Scratch, unix.MNT_DETACH); err != nil {
		return err
	}
	if err := unix.Mount("server", sandbox.Scratch, "tmpfs", 0, "mode=755"); err != nil {
		return err
	}
	if err := os.Mkdir(exportPath, 0o755); err != nil {
		return err
	}
	return unix.MoveMount(tree, "", unix.AT_FDCWD, exportPath, unix.MOVE_MOUNT_F_EMPTY_PATH)
}
