package mount

import (
	"errors"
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

// guardPlantedNode is guardPlanted wherever a node has been seen: the request does not say by which name it came.
func (o *op) guardPlantedNode(n *node, a *origin.Attr) error {
	if a.Uid == o.header.Uid {
		return nil
	}
	o.mu.Lock()
	places := n.places
	o.mu.Unlock()
	for _, at := range places[:min(len(places), max(1, int(a.Nlink)))] {
		dir, err := o.directory(o.find(at.parent), 0)
		if err != nil {
			continue // the caller has not come through a directory that is gone
		}
		err = o.guardPlanted(dir.FD, a)
		if dir.Drop(); errors.Is(err, unix.EACCES) {
			return err
		}
	}
	return nil
}
