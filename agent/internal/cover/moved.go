package cover

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Moved is a directory with a mark for each mount that an agent has moved from its cover onto the origin.
type Moved string

// MovedIn returns that of a run directory.
func MovedIn(runDir string) Moved { return Moved(filepath.Join(runDir, "moved")) }

func (d Moved) markOf(at string, i *mountinfo.Info) string {
	return filepath.Join(string(d), fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%d %s", deviceOf(i), at))))
}

// Add notes where a mount is now.
func (d Moved) Add(at string, i *mountinfo.Info) error {
	return errors.Join(os.MkdirAll(string(d), 0o700), os.WriteFile(d.markOf(at, i), nil, 0o600))
}

// Remove forgets a mount.
func (d Moved) Remove(i *mountinfo.Info) { _ = os.Remove(d.markOf(i.Mountpoint, i)) } // a mark that stays does no harm

// Stricter returns the marked mounts below an origin that have restrictions which its cover lacks.
// The worker cannot serve those, so they go back onto the cover.
func (d Moved) Stricter(table Table, m *Mount) Table {
	return table.where(func(i *mountinfo.Info) bool {
		if i.Mountpoint == m.Spec.Origin || !policy.Within(i.Mountpoint, m.Spec.Origin) || FlagsOf(i)&^m.Flags&^unix.MS_RDONLY == 0 {
			return false
		}
		_, err := os.Lstat(d.markOf(i.Mountpoint, i))
		return err == nil
	})
}
