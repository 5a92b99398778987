// Package submounts mounts one of everything on a covered path, for both labs.
package submounts

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// owner has a home that only she may search.
const owner = 1001

// Set is the mounts that have been made.
type Set struct {
	// outside is a tree of mounts that is bound below the cover.
	outside string
	// inside stands in one of the mounts, and apart has a mount namespace that follows this one, as a service's does.
	inside, apart *exec.Cmd
	// shared says that the cover's unmount can reach that namespace.
	shared bool
}

// marks are files that each hold their own name, if their mounts are there.
var marks = []string{"plain/mark", "plain/nested/mark", "home/deep/own/mark", "stack/mark", "file", "tree/mark", "tree/branch/mark", "bound/mark"}

// Tree says how a tree with a mount within it comes to be below the cover.
type Tree string

// The other namespace's copy of a Tied tree, and so of the cover, could only be unmounted together with the tree outside.
const (
	Own  Tree = "--make-rprivate"
	Tied Tree = "--make-rshared"
)

// Make mounts below dir. server is the same directory on the server, and scratch is a local one. The result is never nil.
func Make(dir, server, scratch string, tree Tree) (*Set, error) {
	s := &Set{outside: filepath.Join(scratch, "outside")}
	script := fmt.Sprintf(`cd "$2"
		mkdir -p plain home/deep/own stack tree bound source; : >file; echo bound/mark >source/mark
		chown -R %d home; chmod 700 home home/deep
		mkdir "$3"; mount -t tmpfs outside "$3"
		cd "$3"; mkdir branch; mount -t tmpfs branch branch; mount "$4" "$3"
		echo tree/mark >mark; echo tree/branch/mark >branch/mark; echo file >file
		cd "$1"
		tmpfs() { mount -c -t tmpfs "$1" "$1"; echo "$1/mark" >"$1/mark"; }
		tmpfs plain; mkdir plain/nested; tmpfs plain/nested
		mount -c -t tmpfs lower stack; : >stack/lower; tmpfs stack
		mount -c --bind "$3/file" file
		mount -c --rbind "$3" tree
		mount -c --bind -o ro source bound`, owner)
	if out, err := exec.Command("sh", "-ec", script, "sh", dir, server, s.outside, string(tree)).CombinedOutput(); err != nil {
		return s, fmt.Errorf("mount below %s: %w: %s", dir, err, out)
	}
	own := dir + "/home/deep/own"
	if err := asOwner(func() error {
		return cmp.Or(unix.Mount("own", own, "tmpfs", 0, ""), os.WriteFile(own+"/mark", []byte("home/deep/own/mark\n"), 0o644))
	}); err != nil {
		return s, err
	}
	covers, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.pagemesh"))
	if err != nil {
		return s, err
	}
	s.shared = tree == Own && slices.ContainsFunc(covers, func(i *mountinfo.Info) bool {
		return strings.HasPrefix(dir+"/", i.Mountpoint+"/") && strings.Contains(i.Optional, "shared:")
	})
	s.inside, s.apart = exec.Command("sleep", "infinity"), exec.Command("unshare", "--mount", "--propagation", "slave", "sh", "-c", "echo; exec sleep infinity")
	s.inside.Dir, s.apart.Dir = dir+"/plain/nested", "/"
	ready, err := s.apart.StdoutPipe()
	if err = cmp.Or(err, s.inside.Start(), s.apart.Start()); err == nil {
		_, err = ready.Read(make([]byte, 1))
	}
	return s, err
}

// asOwner runs do on a thread that may mount, and that the server takes for the owner.
func asOwner(do func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.Setfsuid(owner); err != nil {
		return err
	}
	return errors.Join(do(), unix.Setfsuid(0))
}

// Check fails unless all of the mounts are below dir, with their contents and options.
func (s *Set) Check(dir string) error {
	errs := []error{asOwner(func() (errs error) {
		for _, name := range marks {
			if text, err := os.ReadFile(filepath.Join(dir, name)); string(text) != name+"\n" {
				errs = errors.Join(errs, fmt.Errorf("%s holds %q", name, text), err)
			}
		}
		return errs
	})}
	if err := os.WriteFile(dir+"/bound/new", nil, 0o644); !errors.Is(err, unix.EROFS) {
		errs = append(errs, fmt.Errorf("a write to the read-only bind mount: %w", cmp.Or(err, errors.New("allowed"))))
	}
	if cwd, err := os.Readlink(fmt.Sprintf("/proc/%d/cwd", s.inside.Process.Pid)); cwd != dir+"/plain/nested" {
		errs = append(errs, fmt.Errorf("a program's working directory has become %q", cwd), err)
	}
	stack, err := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) { return i.Mountpoint != dir+"/stack", false })
	if len(stack) != 2 {
		errs = append(errs, fmt.Errorf("%d mounts are stacked, want 2", len(stack)), err)
	}
	_, err = os.Stat(s.outside + "/branch/mark")
	return errors.Join(append(errs, err)...)
}

// Uncovered fails while pagemesh has a mount at or below dir, here or in the namespace that follows this one.
func (s *Set) Uncovered(dir string) error {
	for _, pid := range []int{os.Getpid(), s.apart.Process.Pid} {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/mountinfo", pid))
		if err != nil {
			return err
		}
		table, err := mountinfo.GetMountsFromReader(bytes.NewReader(text), mountinfo.PrefixFilter(dir))
		if slices.ContainsFunc(table, func(i *mountinfo.Info) bool {
			return i.FSType == "fuse.pagemesh" && (pid == os.Getpid() || s.shared)
		}) {
			return errors.Join(fmt.Errorf("process %d still has a mount of pagemesh at %s", pid, dir), err)
		}
	}
	return nil
}

// Remove ends the programs, and unmounts what is below dir.
func (s *Set) Remove(dir string) error {
	for _, cmd := range []*exec.Cmd{s.inside, s.apart} {
		if cmd != nil && cmd.Process != nil {
			_, _ = cmd.Process.Kill(), cmd.Wait()
		}
	}
	err := asOwner(func() error {
		for _, name := range []string{"plain", "home/deep/own", "stack", "stack", "file", "tree", "bound"} {
			_ = unix.Unmount(filepath.Join(dir, name), unix.MNT_DETACH) // the labs report what is left
		}
		return nil
	})
	return errors.Join(err, unix.Unmount(s.outside, unix.MNT_DETACH))
}
