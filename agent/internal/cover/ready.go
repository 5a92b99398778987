package cover

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// ErrNotMounted is the error of an origin that looks like a mount point whose file system is still to come.
var ErrNotMounted = errors.New("is not mounted yet")

const fstab = "/etc/fstab"

// Mounted fails if the machine's fstab names a file system for an origin, and that is not there.
// Without export=, Inspect refuses any local directory, so this and Ready leave those to it.
func Mounted(spec Spec) error {
	if spec.Export == "" {
		return nil
	}
	// This makes an automounter mount it.
	if fd, err := unix.Open(spec.Origin, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		defer unix.Close(fd)
	}
	table, err := ReadTable()
	if err != nil {
		return err
	}
	text, _ := os.ReadFile(fstab) // a machine need not have one
	if point, lacks := table.lacks(string(text), spec.Origin); lacks {
		return fmt.Errorf("the origin %q %w: %s names a file system at %q; mount it", spec.Origin, ErrNotMounted, fstab, point)
	}
	return nil
}

// lacks returns the deepest of an fstab's mount points that holds a path, if nothing is mounted from there down to the path.
func (t Table) lacks(fstab, path string) (point string, lacks bool) {
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for line := range strings.Lines(fstab) {
		if fields := strings.Fields(line); len(fields) >= 3 && !strings.HasPrefix(fields[0], "#") {
			if p := filepath.Clean(unescape.Replace(fields[1])); len(p) > max(1, len(point)) && policy.Within(path, p) {
				point = p
			}
		}
	}
	return point, point != "" && !slices.ContainsFunc(t, func(i *mountinfo.Info) bool {
		return i.FSType != "autofs" && policy.Within(i.Mountpoint, point) && policy.Within(path, i.Mountpoint)
	})
}

// Ready is Mounted, and also fails for an empty local directory on which nothing is mounted.
func Ready(spec Spec) error {
	if err := Mounted(spec); err != nil || spec.Export == "" {
		return err
	}
	dir, err := os.OpenFile(spec.Origin, unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil //nolint:nilerr // Inspect says what is wrong, if anything is
	}
	defer dir.Close()
	id, err := MountOf(int(dir.Fd()))
	if err != nil {
		return err
	}
	table, err := ReadTable()
	if err != nil {
		return err
	}
	if own := table.Find(id); own == nil || own.Mountpoint == spec.Origin || remote(own) {
		return nil
	}
	if _, err := dir.Readdirnames(1); errors.Is(err, io.EOF) {
		return fmt.Errorf("the origin %q %w: it is an empty local directory; mount it, or put a file in it to share it as it is", spec.Origin, ErrNotMounted)
	}
	return nil
}

func remote(i *mountinfo.Info) bool {
	return i.FSType == "nfs" || i.FSType == "nfs4" || strings.HasPrefix(i.FSType, "fuse")
}
