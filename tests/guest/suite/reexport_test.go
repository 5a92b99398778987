//go:build guest

package suite_test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

func TestReexportKeepsGroups(t *testing.T) {
	usual(t)
	s := newScene(t, ownCluster(t, nfs()), "")
	theirs := guestlab.User{UID: 1004, GID: staff}
	s.place("for-staff", secret, theirs, 0o660)
	s.place("not-for-staff", secret, theirs, 0o606)
	s.cover(guestlab.Product, "--discards=false")
	top, end, err := s.cluster[0].Reexport(4)
	s.must(err)
	defer func() { s.must(end()) }()
	dir := filepath.Join(top, s.dir)

	// Past the client's cache, because nfsd answers ACCESS without asking the agent.
	use := func(name string) error {
		file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDONLY|unix.O_DIRECT, 0)
		if err != nil {
			return err
		}
		defer file.Close()
		_, err = file.Read(make([]byte, page))
		return err
	}
	for _, c := range []struct {
		user        guestlab.User
		may, mayNot string
	}{{alice, "for-staff", "not-for-staff"}, {alice.With(), "not-for-staff", "for-staff"}} {
		c.user.Do(func() {
			if err := use(c.may); err != nil {
				t.Errorf("with the groups %v: %v", c.user.Groups, err)
			}
			s.refused("reading "+c.mayNot, use(c.mayNot), unix.EACCES)
		})
	}
}
