//go:build guest

// Package suite_test holds the tests that run inside the guest, once for each
// version of NFS. The test in the directory above builds and runs them.
package suite_test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"syscall"
	"testing"

	roles "github.com/pagemesh/pagemesh/tests/internal/child"
	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

var (
	nfsFlag  = flag.String("nfs", "", "the version of NFS to mount")
	spread   = flag.Bool("spread", false, "skip the heavy tests that other kernels or versions run")
	plain    = flag.Bool("plain", false, "start no agents, to check the tests themselves against plain NFS")
	childOf  = flag.String("child", "", "be a child process of a test, and work on this path")
	seedFlag = flag.Uint64("seed", 1, "the seed of the random tests")
)

// The nodes that the tests share.
var (
	covered  guestlab.Cluster // three nodes with agents
	oracle   guestlab.Cluster // the same three hosts on plain NFS
	outsider *guestlab.Node   // a fourth host, always on plain NFS
)

const staff = 2000

var (
	alice = guestlab.User{UID: 1001, GID: 1001, Groups: []int{staff}}
	bob   = guestlab.User{UID: 1002, GID: 1002, Groups: []int{staff}}
	carol = guestlab.User{UID: 1003, GID: 1003}
	root  = guestlab.Root
)

func nfs() guestlab.Version { return guestlab.Version(*nfsFlag) }

func TestMain(m *testing.M) {
	roles.PlayRole()
	flag.Parse()
	syscall.Umask(0o022)
	if *childOf != "" {
		os.Exit(m.Run())
	}
	if err := runSuite(m); err != nil {
		fmt.Println("FAIL:", err)
		os.Exit(1)
	}
}

func runSuite(m *testing.M) (err error) {
	if nfs() == "" {
		return errors.New("these tests run in the guest alone: use go test ./tests/guest")
	}
	fmt.Printf("Linux %s, NFS %s\n", kernelRelease(), nfs())
	defer func() { err = errors.Join(err, covered.Close(), oracle.Close()) }()
	if covered, err = guestlab.MountCluster(nfs(), nfs(), nfs()); err != nil {
		return err
	}
	if oracle, err = guestlab.MountCluster(nfs(), nfs(), nfs()); err != nil {
		return err
	}
	if outsider, err = guestlab.Mount(4, nfs()); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, outsider.Close()) }()
	if !*plain {
		if err := covered.Cover(guestlab.Product); err != nil {
			return err
		}
	}
	if m.Run() != 0 {
		return fmt.Errorf("tests failed on Linux %s, NFS %s", kernelRelease(), nfs())
	}
	return nil
}
