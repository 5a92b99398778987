//go:build guest

package suite_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// restrictions tries what mount options can forbid.
func restrictions(s *scene) string {
	const options = unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV | unix.ST_NOEXEC
	var fs unix.Statfs_t
	s.must(unix.Statfs(s.a(""), &fs))
	s.stat(s.a("null")) // NFSv4 answers EIO to the open of a device that it has not looked up
	user, runErr := alice.Run(s.Context(), "/", s.a("id"), "-u")
	return fmt.Sprintf("flags %#x; write: %s; device: %s; setuid program: %s %q",
		fs.Flags&options, outcome(writeAt(s.a("file"), secret, 0)), outcome(readable(s.a("null"))), outcome(runErr), user)
}

func TestMountOptionsCarryOver(t *testing.T) {
	// Between them, the mounts have each option both set and unset.
	for options, want := range map[string]string{
		"ro,nodev":      `flags 0x5; write: EROFS; device: EACCES; setuid program: ok "1002\n"`,
		"nosuid":        `flags 0x2; write: ok; device: ok; setuid program: ok "1001\n"`,
		"noexec,nosuid": `flags 0xa; write: ok; device: ok; setuid program: EACCES ""`,
	} {
		t.Run(options, func(t *testing.T) {
			heavy(t, newV42)
			node, err := guestlab.Mount(1, nfs(), options)
			play(t, closeAfter(t, guestlab.Cluster{node}, err), func(s *scene) {
				s.place("id", s.program("id"), bob, 0o4755)
				s.place("file", nil, alice, 0o644)
				root.Do(func() { s.must(unix.Mknod(s.server("null"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3)))) })
				if got := restrictions(s); got != want {
					s.Fatalf("on NFS: %s\nwant %s", got, want)
				}
				s.cover(guestlab.Product, "--discards=false")
				if got := restrictions(s); got != want {
					s.Errorf("through pagemesh: %s\nwant %s", got, want)
				}
			})
		})
	}
}

func TestMountsBelowStayReachable(t *testing.T) {
	needAgents(t)
	heavy(t, oldV42)
	s := newScene(t, ownCluster(t, nfs()), "")
	files := []string{"below/file", "below/deeper/file"}
	for _, file := range files {
		dir := s.a(strings.TrimSuffix(file, "/file"))
		s.must(os.Mkdir(dir, 0o755))
		s.must(unix.Mount("below", dir, "tmpfs", 0, ""))
		s.write(s.a(file), []byte(file))
	}
	// Looking at this file makes NFS itself mount the file system that it is on.
	s.stat(s.a("../small/twin"))
	reachable := func() {
		t.Helper()
		for _, file := range files {
			s.expect(s.a(file), []byte(file))
		}
		s.stat(s.a("../small/twin"))
	}

	s.cover(guestlab.Product, "--discards=false")
	reachable()
	s.write(s.a("below/new"), secret)
	s.must(s.cluster[0].Uncover())
	s.expect(s.a("below/new"), secret)
	reachable()

	// One mount cannot keep the restrictions of two.
	s.must(unix.Mount("", s.a("below/deeper"), "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_NOSUID, ""))
	err := s.cluster.Cover(guestlab.Product, "--discards=false")
	if err == nil || !strings.Contains(err.Error(), s.a("below/deeper")) {
		t.Fatalf("want a refusal that names the nosuid mount: %v", err)
	}
	if s.cluster[0].Uncover() == nil {
		t.Error("the agent refused with exit status 0")
	}
	reachable()
}
