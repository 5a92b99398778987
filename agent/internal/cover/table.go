package cover

import (
	"fmt"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// Table is the mount table at one instant. Reading it touches no file system.
type Table []*mountinfo.Info

// ReadTable reads this process's.
func ReadTable() (Table, error) {
	table, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, fmt.Errorf("read the mount table: %w", err)
	}
	return table, nil
}

// MountOf returns the id of a descriptor's mount. It asks no server.
func MountOf(fd int) (int, error) {
	var st unix.Statx_t
	// With any other mask, a user's FUSE mount refuses root.
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &st); err != nil {
		return 0, fmt.Errorf("find a mount's id: %w", err)
	}
	return int(st.Mnt_id), nil
}

// Other returns the mount that a path leads to, or nil if that is one of pagemesh's. buried says that one of those lies beneath it.
func Other(path string) (top *mountinfo.Info, buried bool, err error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, false, err
	}
	defer unix.Close(fd)
	id, err := MountOf(fd)
	if err != nil {
		return nil, false, err
	}
	table, err := ReadTable()
	top = table.first(func(i *mountinfo.Info) bool { return i.ID == id && i.FSType != fsType })
	return top, slices.ContainsFunc(table, func(i *mountinfo.Info) bool { return i.FSType == fsType && i.Mountpoint == path }), err
}

// Is reports whether an entry is this mount, or a bind mount of a part of it.
func (m *Mount) Is(i *mountinfo.Info) bool { return i.FSType == fsType && deviceOf(i) == m.Device }

func (t Table) where(match func(*mountinfo.Info) bool) (found Table) {
	for _, i := range t {
		if match(i) {
			found = append(found, i)
		}
	}
	return found
}

func (t Table) first(match func(*mountinfo.Info) bool) *mountinfo.Info {
	if at := slices.IndexFunc(t, match); at >= 0 {
		return t[at]
	}
	return nil
}

// Find returns the entry with an id, or nil.
func (t Table) Find(id int) *mountinfo.Info {
	return t.first(func(i *mountinfo.Info) bool { return i.ID == id })
}

// Of returns a mount's entries. Propagation can make several at one path.
func (t Table) Of(m *Mount) Table {
	return t.where(func(i *mountinfo.Info) bool { return m.Is(i) && i.Mountpoint == m.Spec.At && i.Root == "/" })
}

// On returns the mounts that were made directly on one.
func (t Table) On(parent *mountinfo.Info) Table {
	return t.where(func(i *mountinfo.Info) bool { return i.Parent == parent.ID && i != parent })
}

// Below returns the mounts that were made on one, and on those.
func (t Table) Below(parent *mountinfo.Info) Table {
	below := t.On(parent)
	// A table that changed while it was read may hold a cycle.
	for next := 0; next < len(below) && len(below) <= len(t); next++ {
		below = append(below, t.On(below[next])...)
	}
	return below
}

// Over returns the mount that was made on the root of one, or nil.
func (t Table) Over(lower *mountinfo.Info) *mountinfo.Info {
	return t.On(lower).first(func(i *mountinfo.Info) bool { return i.Mountpoint == lower.Mountpoint })
}

// HasSubmounts reports whether anything is mounted on a mount.
func (t Table) HasSubmounts(m *Mount) bool {
	return slices.ContainsFunc(t.Of(m), func(i *mountinfo.Info) bool { return len(t.On(i)) > 0 })
}

// Overmount returns the later mount that hides ours, or else the origin that ours shows at another path. It is nil if all is well.
func (t Table) Overmount(m *Mount, originMount int) (over *mountinfo.Info) {
	for _, i := range t.Of(m) {
		over = t.hider(i, m.Spec.At)
		if over == nil {
			break
		}
	}
	if origin := t.Find(originMount); over == nil && origin != nil && m.Spec.At != m.Spec.Origin {
		return t.hider(origin, m.Spec.Origin)
	}
	return over
}

// hider returns the mount that keeps a path from ending in the mount i, or nil.
func (t Table) hider(i *mountinfo.Info, path string) *mountinfo.Info {
	var from *mountinfo.Info
	for range t {
		// A mount on / is not entered: paths start at the process's root.
		found := t.On(i).first(func(j *mountinfo.Info) bool {
			return j.Mountpoint != "/" && policy.Within(path, j.Mountpoint) && (from == nil || j.Mountpoint != from.Mountpoint)
		})
		parent := t.Find(i.Parent)
		if found != nil || parent == nil || parent == i {
			return found
		}
		i, from, path = parent, i, i.Mountpoint
	}
	return nil
}
