//go:build guest

package suite_test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// The kernel passes syncfs to no FUSE mount of our kind, so these are the ways round.
func TestWritesReachTheServerWithoutSyncfs(t *testing.T) {
	needAgents(t)
	heavy(t, newV3)
	s := newScene(t, ownCluster(t, nfs()), "")
	s.cover(guestlab.Product, "--discards=false")
	arrives := func(path string, sync func(*os.File) error) error {
		file := s.open(path, os.O_WRONLY|os.O_CREATE)
		defer file.Close()
		_, err := file.Write(secret)
		s.must(err)
		s.must(sync(file))
		return holds(s.server(filepath.Base(path)), secret)
	}
	syncfs := func(file *os.File) error { return unix.Syncfs(fd(file)) }
	t.Logf("after syncfs through pagemesh: %v", arrives(s.a("syncfs"), syncfs))

	s.must(arrives(s.a("sync"), func(*os.File) error { unix.Sync(); return nil }))
	s.must(arrives(s.a("origin"), func(*os.File) error { return syncfs(s.open(s.beneath(""), os.O_RDONLY)) }))
	s.must(s.cluster[0].Agent.Run("policy", "set", s.a(""), "strict"))
	s.must(arrives(s.a("strict"), syncfs))
}
