package tests

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// overlayfs acts on its layers as whoever mounted it, which /proc does not show.
func TestOverlayActsWithItsMountersGroups(t *testing.T) {
	const mounter, owner, staff = 1001, 1002, 2000
	c := newCluster(t, 1)
	n := c.Nodes[0]
	merged, empty := filepath.Join(n.Dir, "merged"), filepath.Join(n.Dir, "empty")
	must(t, errors.Join(os.Mkdir(merged, 0o755), os.Mkdir(empty, 0o755), os.Mkdir(c.Path("layer"), 0o755)))
	for name, mode := range map[string]os.FileMode{"for-staff": 0o640, "not-for-staff": 0o604} {
		replace(t, c.Path("layer/"+name), name, mode)
		must(t, os.Chown(c.Path("layer/"+name), owner, staff))
	}
	mounted := make(chan error)
	go func() {
		runtime.LockOSThread() // it ends with the goroutine
		mounted <- errors.Join(unix.Setgroups([]int{staff}), unix.Setfsgid(mounter), unix.Setfsuid(mounter),
			unix.Mount("overlay", merged, "overlay", 0, fmt.Sprintf("lowerdir=%s:%s", n.Mesh("layer"), empty)))
	}()
	if err := <-mounted; errors.Is(err, unix.ENODEV) {
		t.Skip("this kernel has no overlayfs")
	} else {
		must(t, err)
	}
	defer func() { must(t, unix.Unmount(merged, 0)) }()

	_, allowed := os.ReadFile(merged + "/for-staff")
	_, denied := os.ReadFile(merged + "/not-for-staff")
	must(t, errors.Join(allowed, is("the read that the group may not make is refused", errors.Is(denied, unix.EACCES), true)))
}
