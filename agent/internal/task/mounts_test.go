package task

import (
	"slices"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

func TestMountPointsAreWithinTheFileSystem(t *testing.T) {
	// A container sees one user's directory alone, and at another path.
	table, err := mountinfo.GetMountsFromReader(strings.NewReader(`1 0 8:1 / / rw - ext4 disk rw
2 1 0:50 /alice /work rw - fuse.pagemesh home rw
3 2 0:51 / /work/a\040b rw - tmpfs none rw
4 3 0:52 / /work/a\040b/deeper rw - tmpfs none rw
5 1 0:53 / /tmp rw - tmpfs none rw
`), nil)
	if got := mountPoints(table, unix.Mkdev(0, 50)); err != nil || !slices.Equal(got, []string{"/alice/a b"}) {
		t.Errorf("the mount points are %q (%v)", got, err)
	}
}
