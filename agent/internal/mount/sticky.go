package mount

import (
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// In a shared directory such as /scratch, the kernel keeps users from following
// or reusing what another user has planted there. On a FUSE mount it overlooks
// the sticky bit, and the origin cannot tell what the caller is about to do.

// protections are the kernel's settings for that, by the type of the file.
var protections = map[uint16]string{
	unix.S_IFLNK: "/proc/sys/fs/protected_symlinks",
	unix.S_IFREG: "/proc/sys/fs/protected_regular",
	unix.S_IFIFO: "/proc/sys/fs/protected_fifos",
}

// guardPlanted refuses another user's file in dir, if the caller is following it as a symlink, or means to create it.
func (o *op) guardPlanted(dir origin.FD, a *origin.Attr) error {
	setting, protected := protections[a.Type()]
	if !protected || a.Uid == o.header.Uid {
		return nil
	}
	d, err := dir.Stat("", origin.Cached)
	if err != nil || d.Mode&unix.S_ISVTX == 0 || d.Mode&0o022 == 0 || d.Uid == a.Uid {
		return err
	}
	return o.borrowing(origin.Root, func() error {
		text, _ := os.ReadFile(setting) // a kernel without the setting has no such protection
		level, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		if level == 0 || d.Mode&0o002 == 0 && level < 2 {
			return nil
		}
		call := task.CallOf(task.ID(o.header.Pid))
		if a.Type() == unix.S_IFLNK && !call.ReadsLink() || a.Type() != unix.S_IFLNK && call.Creates() {
			return unix.EACCES
		}
		return nil
	})
}

// guardPlantedNode is guardPlanted in the directory where a node was seen last.
func (o *op) guardPlantedNode(n *node, a *origin.Attr) error {
	o.mu.Lock()
	places := n.places
	o.mu.Unlock()
	if len(places) == 0 || a.Uid == o.header.Uid {
		return nil
	}
	dir, err := o.directory(o.find(places[0].parent), 0)
	if err != nil {
		return nil // the caller has not come through a directory that is gone
	}
	defer dir.Drop()
	return o.guardPlanted(dir.FD, a)
}
