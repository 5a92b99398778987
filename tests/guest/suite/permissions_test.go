//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

var secret = []byte("for some eyes only")

func TestCreatorOwnsTheFile(t *testing.T) {
	compare(t, func(s *scene) {
		const nobody = 65534
		for name, owner := range map[string]struct {
			user guestlab.User
			id   uint32
		}{"alice": {alice, 1001}, "bob": {bob, 1002}, "root": {root, nobody}} {
			owner.user.Do(func() {
				s.write(s.a(name), secret)
				s.must(os.Mkdir(s.a(name+".dir"), 0o755))
				s.must(os.Symlink(name, s.a(name+".link")))
			})
			for _, path := range []string{s.a(name), s.server(name), s.server(name + ".dir"), s.server(name + ".link")} {
				if st := s.stat(path); st.Uid != owner.id || st.Gid != owner.id {
					s.Errorf("%s: %s, want owner %d", path, describe(st), owner.id)
				}
			}
		}
		s.must(os.Chmod(s.a("alice"), 0o600))
		root.Do(func() {
			s.refused("root gives a file away", os.Chown(s.a("root"), alice.UID, alice.GID), unix.EPERM)
			s.refused("root reads a private file", readable(s.a("alice")), unix.EACCES)
		})
	})
}

func TestGroupsBelongToTheProcess(t *testing.T) {
	compare(t, func(s *scene) {
		var many []int
		for group := range 40 {
			many = append(many, 3000+group)
		}
		s.place("early", secret, guestlab.User{GID: many[3]}, 0o640)
		s.place("late", secret, guestlab.User{GID: many[39]}, 0o640)
		s.settle("late")
		for range 2 {
			carol.With(many[3]).Do(func() { s.expect(s.a("early"), secret) })
			carol.Do(func() { s.refused("without the group", readable(s.a("early")), unix.EACCES) })
			carol.With(many...).Do(func() {
				s.expect(s.a("early"), secret)
				// NFS sends the server only the first 16.
				s.noteErr("through the 40th group", readable(s.a("late")))
			})
		}
	})
}

func TestACLOverrulesTheMode(t *testing.T) {
	compare(t, func(s *scene) {
		s.place("granted", secret, alice, 0o600)
		s.place("denied", secret, alice, 0o644)
		s.shell(s.server(""), fmt.Sprintf("setfacl -m u:%d:r granted; setfacl -m u:%[1]d:- denied", bob.UID))
		s.settle("denied")
		s.expect(s.a("granted"), secret)
		s.expect(s.a("denied"), secret)
		bob.Do(func() {
			s.expect(s.a("granted"), secret)
			s.must(unix.Access(s.a("granted"), unix.R_OK))
			s.refused("open", readable(s.a("denied")), unix.EACCES)
			s.refused("access", unix.Access(s.a("denied"), unix.R_OK), unix.EACCES)
		})
		carol.Do(func() {
			s.refused("open", readable(s.a("granted")), unix.EACCES)
			s.expect(s.a("denied"), secret)
		})
	})
}

func TestPrivateDirectoryHidesCachedFiles(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(os.Mkdir(s.a("private"), 0o700))
		s.must(os.Mkdir(s.a("private/inner"), 0o755))
		s.write(s.a("private/inner/file"), secret)
		s.settle("private/inner/file")

		// This process of the owner's stands inside, and /proc shows what getcwd would tell it.
		stander := exec.CommandContext(s.Context(), "sleep", "600")
		stander.Dir = s.a("private/inner")
		s.must(alice.Start(stander))
		defer kill(stander)

		for range 3 {
			s.expect(s.a("private/inner/file"), secret)
			bob.Do(func() {
				s.refused("open", readable(s.a("private/inner/file")), unix.EACCES)
				s.refused("stat", unix.Stat(s.a("private/inner/file"), &unix.Stat_t{}), unix.EACCES)
				s.refused("stat of a missing name", unix.Stat(s.a("private/missing"), &unix.Stat_t{}), unix.EACCES)
				_, err := names(s.a("private"))
				s.refused("list", err, unix.EACCES)
			})
			s.eventually(func() error { return standsIn(stander, stander.Dir) })
		}
	})
}

func standsIn(cmd *exec.Cmd, dir string) (err error) {
	var cwd string
	root.Do(func() { cwd, err = os.Readlink(fmt.Sprintf("/proc/%d/cwd", cmd.Process.Pid)) })
	if err == nil && cwd != dir {
		err = fmt.Errorf("the working directory is %q, want %q", cwd, dir)
	}
	return err
}

func TestClosingADirectoryTakesEffectAtOnce(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(os.Mkdir(s.a("dir"), 0o755))
		s.write(s.a("dir/file"), secret)
		bob.Do(func() { s.expect(s.a("dir/file"), secret) })
		s.must(os.Chmod(s.a("dir"), 0o700))
		bob.Do(func() {
			s.noteErr("stat", unix.Stat(s.a("dir/file"), &unix.Stat_t{}))
			s.noteErr("open", readable(s.a("dir/file")))
			s.noteErr("chdir", unix.Access(s.a("dir"), unix.X_OK))
		})
	})
}

func TestRunningNeedsTheRightToExecute(t *testing.T) {
	compare(t, func(s *scene) {
		for _, mode := range []uint32{0o744, 0o4754, 0o755, 0o711} {
			name := fmt.Sprintf("true-%o", mode)
			owner := root
			if mode == 0o711 {
				owner = alice // if it were root's, no process on a squashed client could read it
			}
			s.place(name, s.program("true"), owner, mode)
			nextTick()
			_, err := bob.Run(s.Context(), "/", s.a(name))
			s.noteErr(name, err)
			if mode&1 == 0 {
				s.refused(name, err, unix.EACCES)
			}
		}
	})
}

func TestNewFilesInheritGroupAndACL(t *testing.T) {
	compare(t, func(s *scene) {
		s.shell(s.server(""), fmt.Sprintf("mkdir setgid acl; chgrp %d setgid; chmod 2777 setgid; chmod 777 acl; setfacl -dm u:%d:rwx,o::- acl", staff, carol.UID))
		for _, dir := range []string{"setgid", "acl"} {
			for _, user := range []guestlab.User{bob, carol} {
				name := fmt.Sprint(dir, "/", user.UID)
				user.Do(func() {
					s.must(os.WriteFile(s.a(name), secret, 0o666))
					s.must(os.Mkdir(s.a(name+".dir"), 0o777))
					s.must(unix.Mkfifo(s.a(name+".fifo"), 0o666))
				})
				for _, made := range []string{name, name + ".dir", name + ".fifo"} {
					s.note(made, describe(s.stat(s.a(made))))
				}
			}
		}
		if st := s.stat(s.server("setgid/1003")); st.Gid != staff {
			s.Errorf("in a setgid directory: %s", describe(st))
		}
		s.note("ACLs on the server", s.shell(s.server(""), "getfacl -n acl/*"))
	})
}

func TestWritingClearsSetuid(t *testing.T) {
	compare(t, func(s *scene) {
		for _, change := range []struct {
			name string
			do   func(path string) error
		}{
			{"write", func(path string) error { return writeAt(path, secret, 0) }},
			{"truncate", func(path string) error { return os.Truncate(path, 1) }},
			{"overwrite", func(path string) error { return os.WriteFile(path, secret, 0) }},
		} {
			s.place(change.name, secret, alice, 0o6777)
			bob.Do(func() { s.noteErr(change.name, change.do(s.a(change.name))) })
			s.note(change.name, describe(s.stat(s.server(change.name))))
		}
	})
}

func TestOpenFileOutlivesItsPermissions(t *testing.T) {
	compare(t, func(s *scene) {
		file, err := os.OpenFile(s.a("file"), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0)
		s.must(err)
		_, err = file.Write(secret)
		s.must(err)
		s.expectOpen(file, secret)
		s.noteErr("ftruncate", file.Truncate(3))
		s.noteErr("lock", fcntlLock.try(file))
		s.must(file.Close())
		s.refused("a second open", readable(s.a("file")), unix.EACCES)
	})
}

// The kernel opens FIFOs, sockets and devices without asking the file system.
func TestSpecialFilesKeepTheirPermissions(t *testing.T) {
	compare(t, func(s *scene) {
		open := func(flags int) func(string) error {
			return func(path string) error {
				file, err := unix.Open(path, flags|unix.O_NONBLOCK, 0)
				if err != nil {
					return err
				}
				return unix.Close(file)
			}
		}
		connect := func(path string) error {
			socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
			s.must(err)
			defer func() { s.must(unix.Close(socket)) }()
			// No one listens, so a caller who may connect gets ECONNREFUSED.
			return unix.Connect(socket, &unix.SockaddrUnix{Name: path})
		}
		for _, kind := range []uint32{unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR} {
			for _, mode := range []uint32{0o600, 0o644, 0o666} {
				name := fmt.Sprintf("%o", kind|mode)
				root.Do(func() {
					s.must(unix.Mknod(s.server(name), kind, int(unix.Mkdev(1, 3))))
					s.must(errors.Join(os.Chown(s.server(name), alice.UID, alice.GID), unix.Chmod(s.server(name), mode)))
				})
				path := s.a(name)
				for _, user := range []guestlab.User{alice, bob} {
					user.Do(func() {
						who := fmt.Sprint(name, ", user ", user.UID, ": ")
						s.noteErr(who+"stat", unix.Stat(path, &unix.Stat_t{}))
						s.noteErr(who+"read", open(unix.O_RDONLY)(path))
						s.noteErr(who+"write", open(unix.O_RDWR)(path))
						s.noteErr(who+"connect", connect(path))
					})
				}
				bob.Do(func() { s.noteErr(name+": unlink", unix.Unlink(path)) })
			}
		}
	})
}
