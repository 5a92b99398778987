package mover

import (
	"errors"
	"fmt"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
)

// These take descriptors of mounts' roots. The process is short-lived, and closes none of them.

func pathOf(fd int) string { return fmt.Sprintf("/proc/self/fd/%d", fd) }

func change(mount int, flags uintptr) error { return unix.Mount("", pathOf(mount), "", flags, "") }

// isolate keeps what is unmounted within a tree from being unmounted in its peers, and the reverse.
func isolate(mount int) error { return change(mount, unix.MS_REC|unix.MS_PRIVATE) }

func clone(mount int) (int, error) {
	return unix.OpenTree(mount, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE|unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
}

// moveTo moves a mount on top of whatever is at a place.
func moveTo(mount, place int) error {
	return unix.MoveMount(mount, "", place, "", unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_EMPTY_PATH)
}

func detach(mount int) error { return unix.Unmount(pathOf(mount), unix.MNT_DETACH) }

// takeOff unmounts a tree, and returns a copy of it.
func takeOff(mount int) (copied int, err error) {
	if copied, err = clone(mount); err != nil {
		return 0, err
	}
	if err := isolate(mount); err != nil {
		return 0, err
	}
	return copied, detach(mount)
}

var errHidden = errors.New("another mount hides it")

// popStack unmounts what is stacked on one of some mounts, and returns copies of that, the lowest first, even if it fails.
// No call reaches a mount that has another on its root. top opens the top of the stack.
func popStack(table, bottoms cover.Table, top func() (int, error)) (bottom int, copies []int, err error) {
	for {
		if bottom, err = top(); err != nil {
			return 0, copies, err
		}
		height, err := heightOf(bottom, table, bottoms)
		if err != nil || height == 0 {
			return bottom, copies, err
		}
		copied, err := takeOff(bottom)
		if err != nil {
			return 0, copies, err
		}
		copies = slices.Insert(copies, 0, copied)
	}
}

// heightOf returns how far above one of some mounts a mount is stacked.
func heightOf(mount int, table, bottoms cover.Table) (int, error) {
	id, err := cover.MountOf(mount)
	if err != nil {
		return 0, err
	}
	for _, i := range bottoms {
		for height := 0; i != nil; height, i = height+1, table.Over(i) {
			if i.ID == id {
				return height, nil
			}
		}
	}
	return 0, errHidden
}

// rebind returns a bind mount of a place, with the restrictions of another mount.
func rebind(place int, like *mountinfo.Info) (int, error) {
	mount, err := unix.OpenTree(place, "", unix.AT_EMPTY_PATH|unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return 0, err
	}
	var attr unix.MountAttr
	for flag, bit := range map[cover.Flags]uint64{
		unix.MS_RDONLY: unix.MOUNT_ATTR_RDONLY, unix.MS_NOSUID: unix.MOUNT_ATTR_NOSUID, unix.MS_NODEV: unix.MOUNT_ATTR_NODEV,
		unix.MS_NOEXEC: unix.MOUNT_ATTR_NOEXEC, unix.MS_NOSYMFOLLOW: unix.MOUNT_ATTR_NOSYMFOLLOW,
	} {
		if cover.FlagsOf(like)&flag != 0 {
			attr.Attr_set |= bit
		}
	}
	// As a peer of the origin, it would spread what is mounted on it.
	attr.Propagation = unix.MS_PRIVATE
	return mount, unix.MountSetattr(mount, "", unix.AT_EMPTY_PATH, &attr)
}
