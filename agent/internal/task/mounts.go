package task

import (
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// MountPoints returns the paths within a file system on which something is mounted, in the mount namespace of any process.
func MountPoints(device uint64) (paths []string) {
	entries, _ := os.ReadDir("/proc") // then there are none
	seen := map[string]bool{}
	for _, e := range entries {
		if _, err := strconv.Atoi(e.Name()); err != nil {
			continue
		}
		namespace, err := os.Readlink("/proc/" + e.Name() + "/ns/mnt")
		if err != nil || seen[namespace] {
			continue
		}
		if file, err := os.Open("/proc/" + e.Name() + "/mountinfo"); err == nil {
			table, err := mountinfo.GetMountsFromReader(file, nil)
			_ = file.Close()
			seen[namespace] = err == nil
			paths = append(paths, mountPoints(table, device)...)
		}
	}
	return paths
}

func mountPoints(table []*mountinfo.Info, device uint64) (paths []string) {
	ours := map[int]*mountinfo.Info{}
	for _, m := range table {
		if unix.Mkdev(uint32(m.Major), uint32(m.Minor)) == device {
			ours[m.ID] = m
		}
	}
	for _, m := range table {
		if parent := ours[m.Parent]; parent != nil {
			paths = append(paths, path.Join(parent.Root, strings.TrimPrefix(m.Mountpoint, parent.Mountpoint)))
		}
	}
	return paths
}
