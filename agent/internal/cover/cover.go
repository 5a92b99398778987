// Package cover puts pagemesh's mounts into the mount table, and takes them out.
package cover

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

const fsType = "fuse.pagemesh"

// Flags is a set of the MS_ flags of mount(2).
type Flags uint32

// Spec is a mount as the operator has asked for it. Its paths are absolute, and have no symlinks.
type Spec struct {
	Origin string `cbor:"1,keyasint"`
	At     string `cbor:"2,keyasint"`
	// Export is empty for the default.
	Export pagemesh.Export `cbor:"3,keyasint,omitempty"`
}

// Mount is what is known of a mount. It is plain data.
type Mount struct {
	Spec Spec `cbor:"1,keyasint"`
	// Export is never empty.
	Export pagemesh.Export `cbor:"2,keyasint"`
	// RootDevice and RootInode identify the origin's directory.
	RootDevice uint64 `cbor:"3,keyasint"`
	RootInode  uint64 `cbor:"4,keyasint"`
	// Uncached says that the origin caches no attributes.
	Uncached bool `cbor:"5,keyasint,omitempty"`
	// Flags are those of the origin's mount that carry over.
	Flags Flags `cbor:"6,keyasint,omitempty"`
	// Device is that of our own mount, once it is made.
	Device uint64 `cbor:"7,keyasint,omitempty"`
	// Consistency is that of a mount that a command has added.
	Consistency policy.Mode `cbor:"8,keyasint"`
	// Kerberos says that the server knows users by their tickets, which differ by node.
	Kerberos bool `cbor:"9,keyasint,omitempty"`
	// Listed says that a listing renews the attributes of its entries, as READDIRPLUS does.
	Listed bool `cbor:"10,keyasint,omitempty"`
}

// OpenDevice opens /dev/fuse.
func OpenDevice() (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("cannot open /dev/fuse: %w; run modprobe fuse, or pass the device into the container", err)
	}
	return fd, nil
}

// Attach makes the mount. Programs that enter it wait until the device is served.
func (m *Mount) Attach(device int) error {
	// No default_permissions: the origin decides.
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=0,group_id=0,allow_other,max_read=%d", device, unix.S_IFDIR, fusedev.MaxTransfer)
	if err := unix.Mount(string(m.Export), m.Spec.At, fsType, uintptr(m.Flags), options); errors.Is(err, unix.EPERM) {
		return fmt.Errorf("cannot mount at %q: %w; run as root, with CAP_SYS_ADMIN", m.Spec.At, err)
	} else if err != nil {
		return fmt.Errorf("cannot mount at %q: %w", m.Spec.At, err)
	}
	table, err := ReadTable()
	top := table.oursAt(m.Spec.At)
	if err == nil && top == nil {
		err = errors.New("the mount table does not show it")
	}
	if err != nil {
		return errors.Join(fmt.Errorf("find the new mount at %q: %w", m.Spec.At, err), unmount(m.Spec.At, unix.MNT_FORCE))
	}
	m.Device = deviceOf(top)
	return nil
}

// Detach takes the mount out of the table, if it is there. Programs that are inside stay inside.
// The kernel unmounts what is mounted on it too, and Detach logs those paths. Package mover saves them.
func (m *Mount) Detach(site Site, log *slog.Logger) error { return m.detach(site, 0, log) }

// Abort is Detach for a mount that nothing will serve: the calls of those inside fail.
func (m *Mount) Abort(site Site, log *slog.Logger) error { return m.detach(site, unix.MNT_FORCE, log) }

func (m *Mount) detach(site Site, flags int, log *slog.Logger) error {
	for {
		table, err := ReadTable()
		own := table.Of(m)
		if len(own) == 0 {
			return err
		}
		for _, i := range own {
			if over := table.Over(i); over != nil && !m.Is(over) {
				return fmt.Errorf("cannot unmount %q: a %s mount lies over it; unmount both by hand", m.Spec.At, over.FSType)
			}
		}
		if err := table.unmount(own[len(own)-1], site.Path(), flags, log); err != nil || len(own) == 1 {
			return err
		}
	}
}

// AbortAt is Abort for whichever of pagemesh's mounts lies on top at a path, if any.
func AbortAt(path string, log *slog.Logger) error {
	table, err := ReadTable()
	if top := table.oursAt(path); top != nil {
		return table.unmount(top, path, unix.MNT_FORCE, log)
	}
	return err
}

// Sweep removes the mounts that dead agents have left at a path. The mounts on those are lost:
// each way to them asks the dead agent, and the kernel detaches them when it gets no answer.
func Sweep(path string, log *slog.Logger) (swept int, err error) {
	for ; ; swept++ {
		if table, err := ReadTable(); table.oursAt(path) == nil {
			return swept, err
		}
		var fs unix.Statfs_t
		if err := unix.Statfs(path, &fs); !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
			return swept, fmt.Errorf("another agent already covers %q; stop it first", path)
		}
		if err := AbortAt(path, log); err != nil {
			return swept, err
		}
	}
}

// unmount unmounts top, which path leads to, and logs the mounts that go with it.
func (t Table) unmount(top *mountinfo.Info, path string, flags int, log *slog.Logger) error {
	below := t.Below(top)
	// After mount --rbind /dev to a place below, the unmount would spread to the real /dev/pts.
	if len(below) > len(t.On(top)) {
		if err := unix.Mount("", path, "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
			return fmt.Errorf("cannot unmount %q alone: %w", top.Mountpoint, err)
		}
	}
	if err := unmount(path, flags); err != nil {
		return fmt.Errorf("cannot unmount %q: %w", top.Mountpoint, err)
	}
	for _, i := range below {
		LogLost(log, i.Mountpoint)
	}
	return nil
}

// LogLost names a mount that has gone with one of ours.
func LogLost(log *slog.Logger, mount string) {
	log.Error("a mount below a covered path is gone", "mount", mount, "cure", "mount it again")
}

func unmount(path string, flags int) error {
	return unix.Unmount(path, flags|unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
}

// oursAt returns the highest of the mounts at a path if that is one of pagemesh's, and else nil.
func (t Table) oursAt(path string) *mountinfo.Info {
	all := t.where(func(i *mountinfo.Info) bool { return i.Mountpoint == path })
	parents := map[int]int{}
	for _, i := range all {
		parents[i.ID] = i.Parent
	}
	height := func(i *mountinfo.Info) (n int) {
		for id, ok := i.Parent, true; ok && n <= len(all); n++ {
			id, ok = parents[id]
		}
		return n
	}
	slices.SortStableFunc(all, func(a, b *mountinfo.Info) int { return height(a) - height(b) })
	if len(all) == 0 || all[len(all)-1].FSType != fsType {
		return nil
	}
	return all[len(all)-1]
}

func deviceOf(i *mountinfo.Info) uint64 { return unix.Mkdev(uint32(i.Major), uint32(i.Minor)) }
