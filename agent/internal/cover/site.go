package cover

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Site leads to a mount point even after something has been mounted on a directory above it.
type Site struct {
	Parent *os.File
	Name   string
}

// OpenSite opens the directory that holds a mount point.
func OpenSite(at string) (Site, error) {
	fd, err := unix.Open(filepath.Dir(at), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return Site{}, fmt.Errorf("cannot open the directory of %q: %w", at, err)
	}
	return Site{os.NewFile(uintptr(fd), filepath.Dir(at)), filepath.Base(at)}, nil
}

// Path leads to the top mount there.
func (s Site) Path() string { return fmt.Sprintf("/proc/self/fd/%d/%s", s.Parent.Fd(), s.Name) }

// Close may be called on the zero Site.
func (s Site) Close() { _ = s.Parent.Close() }
