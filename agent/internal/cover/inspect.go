package cover

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

// carried are the options of the origin's mount that ours must have too.
var carried = map[string]Flags{"ro": unix.MS_RDONLY, "nosuid": unix.MS_NOSUID, "nodev": unix.MS_NODEV, "noexec": unix.MS_NOEXEC, "nosymfollow": unix.MS_NOSYMFOLLOW}

// Inspect checks that an origin can be covered, and opens its directory. The
// descriptor leads to the origin even after it has been covered.
func Inspect(spec Spec, moved Moved) (m Mount, root int, err error) {
	// O_DIRECTORY makes an automounter mount it.
	root, err = unix.Open(spec.Origin, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return m, 0, fmt.Errorf("cannot open the origin %q: %w; mount it first, or correct --mount", spec.Origin, err)
	}
	if m, err = describe(spec, root, moved); err != nil {
		return m, 0, errors.Join(err, unix.Close(root))
	}
	return m, root, nil
}

func describe(spec Spec, root int, moved Moved) (Mount, error) {
	var st unix.Statx_t
	if err := unix.Statx(root, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_INO|unix.STATX_MNT_ID, &st); err != nil {
		return Mount{}, fmt.Errorf("cannot examine the origin %q: %w", spec.Origin, err)
	}
	table, err := ReadTable()
	if err != nil {
		return Mount{}, err
	}
	own := table.Find(int(st.Mnt_id))
	if own == nil || st.Mask&unix.STATX_MNT_ID == 0 {
		return Mount{}, fmt.Errorf("cannot find the mount of the origin %q; pagemesh needs Linux 5.8 or later", spec.Origin)
	}
	if own.FSType == fsType {
		return Mount{}, fmt.Errorf("the origin %q is in a pagemesh mount; name the NFS mount instead", spec.Origin)
	}
	m := Mount{
		Spec: spec, Export: spec.Export, Flags: FlagsOf(own), Uncached: uncached(own),
		Kerberos: strings.Contains(","+own.VFSOptions, ",sec=krb5"), Listed: listed(own),
		RootDevice: unix.Mkdev(st.Dev_major, st.Dev_minor), RootInode: st.Ino,
	}
	if m.Export == "" {
		if m.Export, err = defaultExport(own, spec.Origin); err != nil {
			return Mount{}, err
		}
	}
	if spec.At == spec.Origin {
		for _, back := range moved.Stricter(table, &m) {
			table = slices.DeleteFunc(table, func(i *mountinfo.Info) bool { return policy.Within(i.Mountpoint, back.Mountpoint) })
		}
		return m, checkBelow(table, own, spec.Origin)
	}
	return m, checkMountPoint(table, spec.At)
}

// defaultExport refuses a local directory: it may be a mount point whose NFS mount is not there yet.
func defaultExport(own *mountinfo.Info, origin string) (pagemesh.Export, error) {
	server, dir, found := strings.Cut(own.Source, ":/")
	if !remote(own) || !found {
		return "", fmt.Errorf("the origin %q is on %s, not on NFS; mount it first, or add export=NAME to share it as it is", origin, own.FSType)
	}
	// NFS puts the root of a bind mount into its source. Other file systems report it apart.
	return pagemesh.Export(server + ":" + path.Join("/", dir, own.Root, strings.TrimPrefix(origin, own.Mountpoint))), nil
}

// FlagsOf returns the restrictions of a mount.
func FlagsOf(i *mountinfo.Info) (flags Flags) {
	for option := range strings.SplitSeq(i.Options+","+i.VFSOptions, ",") {
		flags |= carried[option]
	}
	return flags
}

func uncached(i *mountinfo.Info) bool {
	return slices.ContainsFunc(strings.Split(i.VFSOptions, ","), func(option string) bool {
		return slices.Contains([]string{"noac", "acregmax=0", "acdirmax=0", "lookupcache=none"}, option)
	})
}

// listed reports whether the origin lists with READDIRPLUS throughout. NFS does not if it caches attributes for 5 s or less.
func listed(i *mountinfo.Info) bool {
	return !slices.ContainsFunc(strings.Split(i.VFSOptions, ","), func(option string) bool {
		text, limited := strings.CutPrefix(option, "acregmax=")
		seconds, _ := strconv.Atoi(text)
		return option == "nordirplus" || limited && seconds <= 5
	})
}

// checkBelow refuses to cover mounts whose restrictions would be lost: they are
// served through our mount, and the kernel applies one set of flags to all of it.
func checkBelow(table []*mountinfo.Info, own *mountinfo.Info, origin string) error {
	var stricter []string
	for _, i := range table {
		lost := FlagsOf(i) &^ FlagsOf(own) &^ unix.MS_RDONLY // the mount below enforces that one itself
		if i.Mountpoint != origin && policy.Within(i.Mountpoint, origin) && lost != 0 {
			stricter = append(stricter, strconv.Quote(i.Mountpoint))
		}
	}
	if len(stricter) > 0 {
		return fmt.Errorf("cannot cover %q: %s below it has nosuid, nodev, noexec or nosymfollow, which would be lost; give the origin the same options, or mount it after the agent has started",
			origin, strings.Join(stricter, ", "))
	}
	return nil
}

func checkMountPoint(table []*mountinfo.Info, at string) error {
	var st unix.Stat_t
	err := unix.Stat(at, &st)
	if err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		err = unix.ENOTDIR
	}
	if err != nil {
		return fmt.Errorf("cannot mount at %q: %w; make that directory first", at, err)
	}
	var hidden []string
	for _, i := range table {
		if i.Mountpoint != at && policy.Within(i.Mountpoint, at) {
			hidden = append(hidden, strconv.Quote(i.Mountpoint))
		}
	}
	if len(hidden) > 0 {
		return fmt.Errorf("a mount at %q would hide the mounts at %s; choose another at=", at, strings.Join(hidden, ", "))
	}
	return nil
}

// Below returns the paths, from the origin, at which this node has other mounts.
func (m *Mount) Below() map[string]bool {
	below := map[string]bool{}
	table, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(m.Spec.Origin)) // Inspect has read it
	for _, i := range table {
		if rest := strings.TrimPrefix(i.Mountpoint[len(m.Spec.Origin):], "/"); rest != "" {
			below[rest] = true
		}
	}
	return below
}
