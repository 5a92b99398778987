//go:build guest

package suite_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

func TestHiddenACLBindsInEveryMode(t *testing.T) {
	needAgents(t)
	if nfs() != guestlab.V3 {
		t.Skip("NFS 4 shows its ACLs")
	}
	heavy(t, oldV3, newV3)
	node, err := guestlab.Mount(1, nfs(), "noacl")
	play(t, closeAfter(t, guestlab.Cluster{node}, err), func(s *scene) {
		s.must(os.MkdirAll(s.server("barred/inner"), 0o755))
		s.place("denied", secret, alice, 0o644)
		s.place("barred/inner/file", secret, alice, 0o644)
		s.shell(s.server(""), fmt.Sprintf("setfacl -m u:%d:- denied barred", bob.UID))
		s.cover(guestlab.Product, "--discards=false")
		for _, mode := range []string{"close-to-open", "lease:1h", "immutable"} {
			s.setMode(mode)
			for _, name := range slices.Repeat([]string{"denied", "barred/inner/file"}, 3) {
				// After two users the answers are vetted, and the kernel has the entries.
				carol.Do(func() { s.expect(s.a(name), secret) })
				s.expect(s.a(name), secret)
				bob.Do(func() { s.refused(mode+": "+name, readable(s.a(name)), unix.EACCES) })
			}
		}
	})
}

func TestOverlayObeysACLsThatDeny(t *testing.T) {
	if nfs() != guestlab.V3 {
		t.Skip("overlayfs sees no ACLs on NFS 4")
	}
	heavy(t, oldV3, newV3)
	compare(t, func(s *scene) {
		s.must(os.MkdirAll(s.server("lower/barred"), 0o755))
		for name, mode := range map[string]uint32{"denied": 0o644, "public": 0o644, "barred/file": 0o644, "read-only": 0o666} {
			s.place("lower/"+name, secret, alice, mode)
		}
		s.shell(s.server("lower"), fmt.Sprintf("setfacl -m u:%d:- denied barred; setfacl -m u:%[1]d:r read-only", bob.UID))
		for _, mode := range []string{"close-to-open", "immutable"} {
			s.setMode(mode)
			var dir string
			root.Do(func() {
				var err error
				dir, err = os.MkdirTemp("/lab", "overlay")
				s.must(errors.Join(err, os.Chmod(dir, 0o755), os.Mkdir(dir+"/upper", 0o755), os.Mkdir(dir+"/work", 0o755), os.Mkdir(dir+"/top", 0o755)))
				s.must(unix.Mount("overlay", dir+"/top", "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s/upper,workdir=%[2]s/work", s.a("lower"), dir)))
			})
			for _, name := range []string{"denied", "barred/file"} {
				carol.Do(func() { s.expect(dir+"/top/"+name, secret) })
				// Of an entry that it has cached, overlayfs passes a refusal on as ESTALE.
				bob.Do(func() { s.refused(mode+": "+name, readable(dir+"/top/"+name), unix.EACCES, unix.ESTALE) })
			}
			bob.Do(func() {
				s.expect(dir+"/top/public", secret)
				s.expect(dir+"/top/read-only", secret)
				s.refused(mode+": a write", writeAt(dir+"/top/read-only", secret, 0), unix.EACCES)
				_, err := names(dir + "/top/barred")
				s.refused(mode+": a listing", err, unix.EACCES)
			})
			root.Do(func() { s.must(unix.Unmount(dir+"/top", 0)) })
		}
	})
}

func TestSetIDBitsGoAtOnce(t *testing.T) {
	compare(t, func(s *scene) {
		for name, flags := range map[string]int{"append": os.O_WRONLY | os.O_APPEND, "write": os.O_WRONLY, "update": os.O_RDWR} {
			s.place(name, secret, guestlab.User{UID: alice.UID, GID: staff}, 0o6775)
			bob.Do(func() {
				file := s.open(s.a(name), flags)
				s.stat(s.a(name))
				_, err := file.Write(secret)
				s.must(errors.Join(err, file.Close()))
				// Not stat: the kernel asks again for that, because the size may have changed.
				var st unix.Statx_t
				s.must(unix.Statx(unix.AT_FDCWD, s.a(name), 0, unix.STATX_MODE, &st))
				if st.Mode&0o7777 != 0o775 {
					s.Errorf("after the %s the mode is %o", name, st.Mode)
				}
			})
		}
	})
}

func TestClosingADirectoryBindsAllBelowIt(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(os.MkdirAll(s.a("dir/inner"), 0o777))
		s.must(os.Chmod(s.a("dir/inner"), 0o777))
		s.write(s.a("dir/inner/file"), secret)
		var opened, inner *os.File
		bob.Do(func() {
			opened, inner = s.open(s.a("dir/inner/file"), os.O_RDONLY), s.open(s.a("dir/inner"), os.O_RDONLY)
		})
		for range 5 {
			s.must(os.Chmod(s.a("dir"), 0o755))
			bob.Do(func() { s.expect(s.a("dir/inner/file"), secret) })
			s.must(os.Chmod(s.a("dir"), 0o700))
			s.stat(s.a("dir/inner/file"))
			bob.Do(func() {
				_, err := opened.Stat()
				s.must(errors.Join(err, unix.Faccessat(fd(inner), "file", unix.R_OK, 0)))
				s.refused("stat", unix.Stat(s.a("dir/inner/file"), &unix.Stat_t{}), unix.EACCES)
				s.refused("open", readable(s.a("dir/inner/file")), unix.EACCES)
				s.refused("link", os.Link(s.a("dir/inner/file"), s.a("link")), unix.EACCES)
				s.refused("mkdir", os.Mkdir(s.a("dir/inner/new"), 0o755), unix.EACCES)
			})
		}
	})
}

func TestRefusalLeavesAnotherUsersMounts(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(os.Mkdir(s.a("home"), 0o700))
		s.must(errors.Join(os.MkdirAll(s.a("home/project/mount"), 0o755), os.MkdirAll(s.a("home/container/mount"), 0o755), os.Mkdir(s.a("home/other"), 0o755)))
		// The server squashes root, so it mounts by way of the owner's descriptors.
		through := func(name string) string {
			return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd(s.open(s.a(name), os.O_RDONLY)))
		}
		point := through("home/project/mount")
		root.Do(func() { s.must(unix.Mount("own", point, "tmpfs", 0, "mode=777")) })
		s.write(s.a("home/project/mount/file"), secret)
		mounted := through("home/project/mount")
		defer root.Do(func() { _ = unix.Unmount(mounted, unix.MNT_DETACH) }) // fails if it has been detached

		container := exec.CommandContext(s.Context(), "unshare", "--user", "--map-root-user", "--mount", "sh", "-ec",
			"mount -t tmpfs own mount; echo kept >mount/file; echo; read go; cat mount/file")
		container.Dir = s.a("home/container")
		input, err1 := container.StdinPipe()
		output, err2 := container.StdoutPipe()
		s.must(errors.Join(err1, err2, alice.Start(container)))
		defer kill(container)
		_, err := output.Read(make([]byte, 1))
		s.must(err)

		for _, user := range []guestlab.User{bob, root} {
			user.Do(func() {
				for _, name := range []string{"project", "project/mount", "container/mount"} {
					s.refused(name, unix.Statfs(s.a("home/"+name), &unix.Statfs_t{}), unix.EACCES, unix.ENOMEM)
				}
				s.refused("a name without mounts", unix.Statfs(s.a("home/other"), &unix.Statfs_t{}), unix.EACCES)
			})
		}
		s.expect(s.a("home/project/mount/file"), secret)
		_, err = io.WriteString(input, "\n")
		seen, _ := io.ReadAll(output) // what is missing shows below
		s.must(errors.Join(err, differ("the container's file", seen, []byte("kept\n"))))
	})
}

func TestWorkingDirectoryOutlivesAnotherNodesChmodAboveIt(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(os.MkdirAll(s.a("dir/inner"), 0o755))
		s.write(s.a("dir/inner/file"), secret)
		shell := exec.CommandContext(s.Context(), "sh", "-ec", "read go; cat file")
		var seen bytes.Buffer
		shell.Dir, shell.Stdout = s.a("dir/inner"), &seen
		input, err := shell.StdinPipe()
		s.must(errors.Join(err, bob.Start(shell)))
		nextTick()
		s.must(os.Chmod(s.outsider("dir"), 0o700))
		s.eventually(func() (err error) {
			bob.Do(func() { err = unix.Access(s.beneath("dir"), unix.X_OK) })
			if err == nil {
				return errors.New("the node has not seen the change")
			}
			return nil
		})
		time.Sleep(2 * lease)
		_, err = io.WriteString(input, "\n")
		s.must(errors.Join(err, shell.Wait(), differ("the file", seen.Bytes(), secret)))
	})
}
