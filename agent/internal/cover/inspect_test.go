package cover

import (
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
)

func TestDefaultExport(t *testing.T) {
	for _, c := range []struct {
		fsType, source, root, mountpoint, origin string
		want                                     pagemesh.Export // empty if refused
	}{
		{"nfs", "s:/vol", "/", "/mnt", "/mnt", "s:/vol"},
		{"nfs4", "s:/vol/", "/", "/mnt", "/mnt/a/b", "s:/vol/a/b"},
		{"nfs4", "s:/", "/", "/mnt", "/mnt", "s:/"},
		{"nfs4", "s:/vol", "/", "/", "/a", "s:/vol/a"},
		{"nfs4", "[fd00::1]:/vol", "/", "/mnt", "/mnt", "[fd00::1]:/vol"},
		{"fuse.nfs", "s:/vol", "/a", "/bound", "/bound/b", "s:/vol/a/b"},
		{"fuse.other", "other", "/", "/mnt", "/mnt", ""},
		{"ext4", "/dev/sda1", "/", "/", "/mnt", ""},
		{"tmpfs", "s:/vol", "/", "/mnt", "/mnt", ""},
	} {
		got, err := defaultExport(&mountinfo.Info{FSType: c.fsType, Source: c.source, Root: c.root, Mountpoint: c.mountpoint}, c.origin)
		if got != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%+v: %q (%v)", c, got, err)
		}
	}
}

func TestOptionsCarryOver(t *testing.T) {
	for _, c := range []struct {
		mount, super string
		flags        Flags
		uncached     bool
	}{
		{"rw,relatime", "rw,vers=4.2,proto=tcp,acregmax=60,errors=remount-ro", 0, false},
		{"ro,nosuid,nodev", "rw,noac", unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV, true},
		{"rw,noexec,nosymfollow", "rw,acregmax=0", unix.MS_NOEXEC | unix.MS_NOSYMFOLLOW, true},
		{"rw", "ro,noacl", unix.MS_RDONLY, false},
	} {
		i := &mountinfo.Info{Options: c.mount, VFSOptions: c.super}
		if FlagsOf(i) != c.flags || uncached(i) != c.uncached {
			t.Errorf("%+v: the flags are %#x, and uncached is %v", c, FlagsOf(i), uncached(i))
		}
	}
}

func TestCheckBelow(t *testing.T) {
	own := &mountinfo.Info{Mountpoint: "/home", Options: "rw,nodev"}
	for _, c := range []struct {
		at, options string
		refused     bool
	}{
		{"/home/a", "rw", false},
		{"/home/a", "ro,nodev", false},
		{"/home/a", "rw,nosuid", true},
		{"/home/a/b", "rw,nodev,noexec", true},
		{"/home2", "rw,noexec", false},
		{"/home", "rw,noexec", false},
	} {
		err := checkBelow([]*mountinfo.Info{own, {Mountpoint: c.at, Options: c.options}}, own, "/home")
		if (err != nil) != c.refused || err != nil && !strings.Contains(err.Error(), c.at) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestCheckMountPoint(t *testing.T) {
	dir := t.TempDir()
	for _, c := range []struct{ at, mounted, want string }{
		{dir, dir, ""},
		{dir, dir + "/below", "would hide"},
		{dir + "/absent", "/", "make that directory"},
	} {
		err := checkMountPoint([]*mountinfo.Info{{Mountpoint: c.mounted}}, c.at)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
