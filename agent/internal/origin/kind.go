package origin

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Kind is what is known of a mounted file system without asking its server.
type Kind struct {
	// Type is as in the mount table, or empty if the mount is not there.
	Type string `cbor:"1,keyasint,omitempty"`
	// Handles says that name_to_handle_at works in it.
	Handles bool `cbor:"2,keyasint,omitempty"`
}

// localTypes keep a change time that no program can set, and show all their ACLs.
var localTypes = []string{"ext2", "ext3", "ext4", "xfs", "btrfs", "tmpfs"}

// Mount returns the entry of the mount table that a descriptor is in, which is empty if there is none, and its kind.
func (fd FD) Mount() (mountinfo.Info, Kind) {
	var found mountinfo.Info
	if a, err := fd.Stat("", Identity); err == nil {
		table, _ := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) { return uint64(i.ID) != a.Mnt_id, uint64(i.ID) == a.Mnt_id })
		if len(table) > 0 {
			found = *table[0]
		}
	}
	return found, Kind{found.FSType, fd.Handle("") != 0}
}

// KindOf returns that of the mounts of a device.
func KindOf(device uint64) Kind {
	table, _ := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) {
		ours := unix.Mkdev(uint32(i.Major), uint32(i.Minor)) == device
		return !ours, ours
	})
	if len(table) == 0 {
		return Kind{}
	}
	return Kind{Type: table[0].FSType, Handles: table[0].FSType == "nfs" || table[0].FSType == "nfs4" && !strings.Contains(table[0].VFSOptions, "vers=4.0")}
}

// FUSE reports whether a program serves the file system.
func (k Kind) FUSE() bool { return strings.HasPrefix(k.Type, "fuse") }

// NFS reports whether inode numbers and times are an NFS server's. A client in user space says so in its type.
func (k Kind) NFS() bool {
	return k.Type == "nfs" || k.Type == "nfs4" || k.FUSE() && strings.Contains(k.Type, "nfs")
}

// LastingHandles reports whether a file has one handle for life, on every node.
// FUSE makes a handle up for as long as the kernel has the inode.
func (k Kind) LastingHandles() bool { return k.Handles && !k.FUSE() }

// ShowsACLs reports whether the ACLs that can be read are all that the server enforces.
// NFS 3 has only a side protocol, in which a server with NFSv4 or NTFS ACLs repeats the mode bits.
func (k Kind) ShowsACLs() bool { return k.Type == "nfs4" || slices.Contains(localTypes, k.Type) }

// Unsound returns why an identity and a version may not tell a file's contents from all others, or nil if they do.
func (k Kind) Unsound() error {
	switch {
	case k.Type == "":
		return errors.New("its type is not in the mount table")
	case !k.NFS() && !slices.Contains(localTypes, k.Type):
		return fmt.Errorf("the inode numbers and times of %s are not known to tell one file from another", k.Type)
	case !k.Handles && !k.FUSE():
		return errors.New("it gives no file handles, as with NFS 4.0")
	}
	return nil
}
