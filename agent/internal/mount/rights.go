package mount

import (
	"cmp"
	"errors"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// These are the checks that the kernel would make on NFS but skips on FUSE, and that the origin is not asked about by itself.

// checkWay refuses a caller who may not search a directory that a cached entry has let it pass on its way to an inode.
func (r *request) checkWay(to *inode.Inode) error {
	for _, step := range to.Unchecked(r.who) {
		switch err := r.search(step); {
		case err == nil:
			step.Passed(r.who)
		case errors.Is(err, unix.EACCES) && (!step.Inside || !task.CallOf(r.caller()).ByDescriptor()):
			return err
		}
	}
	return nil
}

// search does what a lookup would have done.
func (r *request) search(step inode.Step) error {
	if c := r.catalogOf(step.Dir, step.Dir.Mode()); c != nil {
		if _, ok := c.entry(step.Base); ok {
			return nil
		}
	}
	return step.Dir.As(r.call, r.who, func(t *origin.Thread) error {
		return step.Dir.InDirectory(t, func(dir origin.FD) error {
			err := dir.Access(unix.X_OK)
			if errors.Is(err, unix.EACCES) && step.Dir.ClosedLongAgo(dir) {
				return nil
			}
			return err
		})
	})
}

// checkSpecial refuses a FIFO, socket or device to a caller who may be about to
// open it without the right. The kernel opens those itself, without a word to
// us, so their entries are not cached and the lookup has to decide.
func (r *request) checkSpecial(dir origin.FD, found *inode.Found) error {
	if !inode.IsSpecial(found.Attr.Type()) {
		return nil
	}
	if err := r.checkStickyIn(dir, &found.Attr); err != nil {
		return err
	}
	fd, err := dir.Open(found.Name.Base, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer fd.Close()
	// Go on with the file that is checked, whatever has happened to the name since.
	found.Handle = r.inode.FileSystem.Handle(fd, "")
	found.Attr, err = fd.Stat("", origin.Cached)
	if err != nil || !inode.IsSpecial(found.Attr.Type()) || fd.Access(unix.R_OK|unix.W_OK) == nil {
		return err
	}
	if needs := r.systemCall().Needs(); needs != 0 {
		return fd.Access(uint32(needs))
	}
	return nil
}

// checkStacked is for overlayfs, which reaches us as whoever mounted it, after it has checked its own caller
// against the mode bits alone: the kernel shows it no ACL of a mount on which the origin decides. So here
// that caller must have the rights to a file that has one.
func (r *request) checkStacked(fd origin.FD, rights uint32) error {
	if r.who.Actual == nil || !fd.HasACL() {
		return nil
	}
	// A file that is opened for writing is read, to be copied up.
	if rights == unix.R_OK && r.inode.Type == unix.S_IFREG {
		rights = cmp.Or(uint32(r.systemCall().Opens()), rights)
	}
	err := r.thread.As(r.who.Actual, func() error { return fd.Access(rights) })
	if errors.Is(err, unix.EROFS) { // which the upper layer is not
		return nil
	}
	return err
}

// In a sticky directory such as /scratch, the kernel keeps users from following or reusing what
// another user has put there. protections are its settings for that, by the type of the file.
var protections = map[uint16]string{
	unix.S_IFLNK: "/proc/sys/fs/protected_symlinks",
	unix.S_IFREG: "/proc/sys/fs/protected_regular",
	unix.S_IFIFO: "/proc/sys/fs/protected_fifos",
}

// checkStickyIn refuses another user's file in dir, if the caller is following it as a symlink, or means to create it.
func (r *request) checkStickyIn(dir origin.FD, a *origin.Attr) error {
	setting, protected := protections[a.Type()]
	if !protected || a.Uid == r.header.Uid {
		return nil
	}
	d, err := dir.Stat("", origin.Cached)
	if err != nil || d.Mode&unix.S_ISVTX == 0 || d.Mode&0o022 == 0 || d.Uid == a.Uid {
		return err
	}
	return r.thread.As(origin.Root, func() error {
		text, _ := os.ReadFile(setting) // a kernel without the setting has no such protection
		level, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		if level == 0 || d.Mode&0o002 == 0 && level < 2 {
			return nil
		}
		call := task.CallOf(r.caller())
		if a.Type() == unix.S_IFLNK && !call.ReadsLink() || a.Type() != unix.S_IFLNK && call.Creates() {
			return unix.EACCES
		}
		return nil
	})
}

// checkSticky is checkStickyIn wherever the request's inode has been seen: the request does not say by which name it came.
func (r *request) checkSticky(a *origin.Attr) error {
	links := max(1, a.Nlink)
	for name := range r.inode.Names() {
		if a.Uid == r.header.Uid || links == 0 {
			break
		}
		links--
		var refusal error
		_ = r.Inodes.Get(name.Parent).InDirectory(r.thread, func(dir origin.FD) error { // the caller has not come through a directory that is gone
			refusal = r.checkStickyIn(dir, a)
			return nil
		})
		if errors.Is(refusal, unix.EACCES) {
			return refusal
		}
	}
	return nil
}
