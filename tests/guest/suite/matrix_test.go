//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// A guarded is a file or directory with one set of rights.
type guarded struct {
	mode  uint32
	owner guestlab.User
	acl   string // as setfacl -m takes it
	users []role
}

func (g guarded) isDir() bool { return g.mode&unix.S_IFDIR != 0 }

func (g guarded) name() string {
	return fmt.Sprintf("%o,owner%d,%s", g.mode, g.owner.UID, g.acl)
}

// A role is a user, by what it is to a file of alice and staff.
type role struct {
	name string
	guestlab.User
}

// matrixRights pairs rights with the users whom they treat differently. Those with
// most rights come first, and leave their answers in the caches for the others.
func matrixRights() []guarded {
	const dir = unix.S_IFDIR
	var (
		usual    = guestlab.User{UID: alice.UID, GID: staff}
		squashed = guestlab.User{UID: 65534, GID: 65534}

		owner     = role{"the owner", alice}
		member    = role{"a member", guestlab.User{UID: 1004, GID: staff}}
		secondary = role{"a secondary member", bob}
		other     = role{"another user", guestlab.User{UID: 1005, GID: 1005}}
		named     = role{"the user in the ACL", carol}
		admin     = role{"root", root}
	)
	return []guarded{
		{0o640, usual, "", []role{owner, member, secondary, other, admin}},
		{0o606, usual, "", []role{other, secondary}},
		{0o071, usual, "", []role{member, owner}},
		{0o711, usual, "", []role{other}},
		{0o6775, usual, "", []role{owner, secondary, other}},
		{0o2666, usual, "", []role{member, other}},
		{0o644, root, "", []role{admin}},
		{0o600, squashed, "", []role{admin}},
		{0o600, usual, "u:1003:rwx", []role{named, member}},
		{0o777, usual, "u:1003:-", []role{other, member, named}},
		{0o600, alice, "g:2000:rw,m::r", []role{secondary, other}},

		{dir | 0o750, usual, "", []role{owner, member, secondary, other, admin}},
		{dir | 0o714, usual, "", []role{member, other}},
		{dir | 0o573, usual, "", []role{secondary, other, owner}},
		{dir | 0o1777, usual, "", []role{owner, secondary, admin}},
		{dir | 0o2777, usual, "", []role{secondary, other}},
		{dir | 0o700, root, "", []role{admin}},
		{dir | 0o700, usual, "u:1003:rwx,d:u:1002:rw", []role{named, member}},
		{dir | 0o777, usual, "u:1003:-", []role{other, member, named}},
	}
}

// A trial is one call on a path.
type trial struct {
	name string
	call func(path string) error
}

func tryOpen(name string, flags int, data []byte) func(string) error {
	return func(path string) error {
		file, err := unix.Open(path+name, flags|unix.O_CLOEXEC, 0o666)
		if err != nil {
			return err
		}
		if data != nil {
			_, err = unix.Write(file, data)
		}
		return errors.Join(err, unix.Close(file))
	}
}

func tryAccess(right uint32) func(string) error {
	return func(path string) error { return unix.Access(path, right) }
}

// looks returns the calls that change nothing.
func (g guarded) looks(user guestlab.User) []trial {
	trials := []trial{{"access r", tryAccess(unix.R_OK)}, {"access w", tryAccess(unix.W_OK)}, {"access x", tryAccess(unix.X_OK)}}
	if g.isDir() {
		return append(trials,
			trial{"list", func(path string) error { _, err := names(path); return err }},
			trial{"stat inside", func(path string) error { return unix.Stat(path+"/chmod", &unix.Stat_t{}) }},
			trial{"stat a missing name", func(path string) error { return unix.Stat(path+"/missing", &unix.Stat_t{}) }},
			trial{"read inside", func(path string) error { return holds(path+"/chmod", secret) }},
		)
	}
	return append(trials,
		trial{"read", func(path string) error { return holds(path, secret) }},
		// The kernel refuses the flag to all but the owner before FUSE can ask about the right to read.
		trial{"open, then with O_NOATIME", func(path string) error {
			if err := tryOpen("", unix.O_RDONLY, nil)(path); err != nil {
				return err
			}
			return tryOpen("", unix.O_RDONLY|unix.O_NOATIME, nil)(path)
		}},
		trial{"getxattr", func(path string) error { _, err := unix.Getxattr(path, "user.key", nil); return err }},
		// The file is no program, so one who may run it gets ENOEXEC.
		trial{"run", func(path string) error { return user.Start(exec.Command(path)) }},
	)
}

func overwrite(path string) error {
	open := tryOpen("", unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC, nil)
	// For a name that it has not cached, NFS 3 on Linux 6.12 only sends a CREATE, which the server allows to any file's owner.
	if nfs() == guestlab.V3 {
		open = afterStat(open)
	}
	return open(path)
}

// fileChanges each get a file to themselves, which has the call's name.
var fileChanges = []trial{
	{"write", tryOpen("", unix.O_RDWR, []byte("x"))},
	{"append", tryOpen("", unix.O_WRONLY|unix.O_APPEND, []byte("x"))},
	{"overwrite", overwrite},
	{"truncate", func(path string) error { return unix.Truncate(path, 1) }},
	{"chmod", func(path string) error { return unix.Chmod(path, 0o2750) }},
	{"chown", func(path string) error { return unix.Chown(path, bob.UID, -1) }},
	{"chgrp", func(path string) error { return unix.Chown(path, -1, alice.GID) }},
	{"touch", func(path string) error { return unix.UtimesNano(path, nil) }},
	{"utimes", func(path string) error { return unix.UtimesNano(path, make([]unix.Timespec, 2)) }},
	{"setxattr", func(path string) error { return unix.Setxattr(path, "user.key", secret, 0) }},
	{"link", func(path string) error { return unix.Link(path, path+".link") }},
}

// afterStat looks first. In a directory that may not be written, NFS gives EEXIST for
// a name that it has cached, as the server's own calls do, and else a refusal.
func afterStat(call func(string) error) func(string) error {
	return func(path string) error {
		_ = unix.Lstat(path, &unix.Stat_t{})
		return call(path)
	}
}

// entryChanges are calls on a name in a directory. The entries that they find there are bob's.
var entryChanges = []struct {
	trial
	finds uint32
}{
	{trial{"create", tryOpen("", unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, nil)}, 0},
	{trial{"create-again", afterStat(tryOpen("", unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, nil))}, unix.S_IFREG},
	{trial{"mkdir", func(path string) error { return unix.Mkdir(path, 0o777) }}, 0},
	{trial{"mkdir-again", afterStat(func(path string) error { return unix.Mkdir(path, 0o777) })}, unix.S_IFDIR},
	{trial{"symlink", func(path string) error { return unix.Symlink("target", path) }}, 0},
	{trial{"mkfifo", func(path string) error { return unix.Mkfifo(path, 0o666) }}, 0},
	{trial{"unlink", unix.Unlink}, unix.S_IFREG},
	{trial{"unlink-missing", unix.Unlink}, 0},
	{trial{"rmdir", unix.Rmdir}, unix.S_IFDIR},
	{trial{"rename", func(path string) error { return unix.Rename(path, path+".new") }}, unix.S_IFREG},
	{trial{"chmod", func(path string) error { return unix.Chmod(path, 0o600) }}, unix.S_IFREG},
}

// makeMatrix makes, on the server, a copy of each guarded thing for each user to change.
// The first user's copy is also the one at which all look.
func makeMatrix(s *scene, rights []guarded) {
	for _, g := range rights {
		var made []string
		for i := range g.users {
			dir := fmt.Sprint(g.name(), i)
			s.must(errors.Join(os.Mkdir(s.server(dir), 0), unix.Chmod(s.server(dir), 0o777)))
			if g.isDir() {
				for _, change := range entryChanges {
					switch path := s.server(dir + "/" + change.name); change.finds {
					case unix.S_IFREG:
						s.must(errors.Join(os.WriteFile(path, secret, 0o644), os.Chown(path, bob.UID, bob.GID)))
					case unix.S_IFDIR:
						s.must(errors.Join(os.Mkdir(path, 0o755), os.Chown(path, bob.UID, bob.GID)))
					}
				}
				made = append(made, s.server(dir))
				continue
			}
			for _, change := range fileChanges {
				made = append(made, s.server(dir+"/"+change.name))
				s.write(made[len(made)-1], secret)
			}
		}
		for _, path := range made {
			s.must(errors.Join(os.Chown(path, g.owner.UID, g.owner.GID), unix.Chmod(path, g.mode&0o7777)))
		}
		if g.acl != "" {
			if out, err := root.Run(s.Context(), "/", "setfacl", append([]string{"-m", g.acl}, made...)...); err != nil {
				s.Fatal(err, out)
			}
		}
	}
}

// look notes what each user may learn on a node.
func look(s *scene, node *guestlab.Node, g guarded, mode string) {
	path := s.on(node, g.name()+"0")
	switch {
	case g.isDir():
	case mode == "immutable":
		// A read-only NFS 4 mount refuses to open a name that it has cached with EROFS, and any other with the server's EACCES.
		path += "/chmod"
	default:
		path += "/write"
	}
	for _, user := range g.users {
		user.Do(func() {
			for _, t := range g.looks(user.User) {
				s.noteErr(fmt.Sprintf("%s on %v, %s", user.name, node.Host, t.name), t.call(path))
			}
		})
	}
}

// alter notes what each user may change, and what the server then has. A covered node must show that at once.
func alter(s *scene, g guarded, mode string) {
	trials := fileChanges
	if g.isDir() {
		trials = nil
		for _, change := range entryChanges {
			trials = append(trials, change.trial)
		}
	}
	if mode == "immutable" {
		// Unless the whole mount is read-only, the kernel answers these itself: with ENOENT, and with EPERM for another's set-id file.
		trials = slices.DeleteFunc(slices.Clone(trials), func(t trial) bool {
			return t.name == "unlink-missing" || t.name == "link" && g.mode&unix.S_ISUID != 0
		})
	}
	attributes := func(path string) string {
		var st unix.Stat_t
		if err := unix.Lstat(path, &st); err != nil {
			return outcome(err)
		}
		return describe(st)
	}
	for i, user := range g.users {
		results, shown := make([]error, len(trials)), make([]string, len(trials))
		name := func(t trial) string { return fmt.Sprint(g.name(), i, "/", t.name) }
		user.Do(func() {
			for j, t := range trials {
				results[j] = t.call(s.a(name(t)))
				if results[j] == nil {
					shown[j] = attributes(s.a(name(t)))
				}
			}
		})
		for j, t := range trials {
			what, stored := fmt.Sprintf("%s, %s", user.name, t.name), attributes(s.server(name(t)))
			s.note(what, outcome(results[j])+"; on the server "+stored)
			// Plain NFS can itself show a set-id bit that a write has cleared.
			if s.cluster[0].Agent != nil && results[j] == nil && shown[j] != stored {
				s.Errorf("%s: the node shows %s, and the server %s", what, shown[j], stored)
			}
		}
	}
}

func TestPermissionMatrix(t *testing.T) {
	for _, run := range []struct {
		mode string
		in   setting
	}{{"close-to-open", oldV3}, {"strict", oldV42}, {"lease:1h", newV3}, {"immutable", newV42}} {
		t.Run(run.mode, func(t *testing.T) {
			heavy(t, run.in)
			reference, subject := oracle, covered
			if run.mode == "immutable" {
				reference = readOnlyCluster(t)
				if *plain {
					subject = readOnlyCluster(t)
				}
			}
			rights := matrixRights()
			// A directory that has just changed has no lease, so all are made first.
			want, got := prepareMatrix(t, reference, run.mode, rights), prepareMatrix(t, subject, run.mode, rights)
			for _, g := range rights {
				t.Run(g.name(), func(t *testing.T) {
					watch(t, subject)
					want.T, got.T, want.notes, got.notes = t, t, nil, nil
					var both sync.WaitGroup
					for _, s := range []*scene{want, got} {
						both.Go(func() {
							look(s, s.cluster[0], g, run.mode)
							// Only these modes let one node answer for another.
							if run.mode == "lease:1h" || run.mode == "immutable" {
								look(s, s.cluster[1], g, run.mode)
							}
							alter(s, g, run.mode)
						})
					}
					both.Wait()
					agreeInEveryCell(t, want.notes, got.notes)
					if !slices.ContainsFunc(want.notes, func(note string) bool { return strings.Contains(note, ": ok") }) && g.owner.UID != root.UID {
						t.Error("NFS refuses every call, so the rights were not set up")
					}
				})
			}
		})
	}
}

// prepareMatrix returns a scene that no one watches: the whole matrix may outlast the limit on one test.
func prepareMatrix(t *testing.T, cluster guestlab.Cluster, mode string, rights []guarded) *scene {
	t.Helper()
	s := &scene{T: t, cluster: cluster}
	dir, err := os.MkdirTemp(guestlab.Export, "matrix")
	s.must(errors.Join(err, os.Chmod(dir, 0o755)))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	s.dir = filepath.Base(dir)
	makeMatrix(s, rights)
	s.setMode(mode)
	return s
}

func readOnlyCluster(t *testing.T) (cluster guestlab.Cluster) {
	t.Helper()
	for host := range guestlab.Host(2) {
		node, err := guestlab.Mount(host+1, nfs(), "ro")
		cluster = append(cluster, closeAfter(t, guestlab.Cluster{node}, err)...)
	}
	return cluster
}

// agreeInEveryCell is agree for notes that do not depend on each other.
func agreeInEveryCell(t *testing.T, want, got []string) {
	t.Helper()
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("%s, but through pagemesh %s", want[i], got[i][strings.LastIndex(got[i], ": ")+2:])
		}
	}
}
