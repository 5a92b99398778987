//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSynchronousWritesAreOnTheServerAtOnce(t *testing.T) {
	compare(t, func(s *scene) {
		for _, flags := range []int{os.O_WRONLY | unix.O_SYNC, os.O_WRONLY | os.O_APPEND | unix.O_DSYNC, os.O_RDWR | unix.O_DSYNC} {
			name := fmt.Sprint(flags)
			_, err := s.open(s.a(name), flags|os.O_CREATE).Write(secret)
			s.must(err)
			s.expect(s.server(name), secret)
		}
	})
}

func TestWriteBesideAChangedMapping(t *testing.T) {
	compare(t, func(s *scene) {
		s.place("file", []byte("...."), alice, 0o644)
		memory, unmap := s.mmap(s.open(s.a("file"), os.O_RDWR), 4, unix.PROT_READ|unix.PROT_WRITE)
		defer unmap()
		writer := s.open(s.a("file"), os.O_WRONLY)
		s.copyMapped(memory, []byte("M"))
		_, err := writer.WriteAt([]byte("W"), 2)
		s.must(errors.Join(err, unix.Msync(memory, unix.MS_SYNC), writer.Sync()))
		s.expect(s.server("file"), []byte("M.W."))
	})
}

func TestWritesFailOnceTheServerHasTakenTheLock(t *testing.T) {
	if nfs() == "3" {
		t.Skip("NFS 3 has no leases")
	}
	needAgents(t)
	heavy(t, newV42)
	// A host's mounts share one lease, so this must be the only test that holds anything.
	play(t, covered, func(s *scene) {
		s.place("file", nil, alice, 0o644)
		file := s.open(s.c("file"), os.O_RDWR)
		s.must(fcntlLock.try(file))
		root.Do(func() { expireClient(s, s.cluster[2].Host.String()) })
		_, err := file.Write(secret)
		s.refused("a write under a lost lock", errors.Join(err, file.Sync()), unix.EIO)
		s.expect(s.server("file"), nil)
	})
}

// expireClient has the server drop all of a host's state, as it does after a long partition.
func expireClient(s *scene, host string) {
	dir := s.TempDir()
	s.must(unix.Mount("nfsd", dir, "nfsd", 0, ""))
	defer func() { s.must(unix.Unmount(dir, 0)) }()
	clients, _ := filepath.Glob(dir + "/clients/*") // the pattern is well formed
	for _, client := range clients {
		if info, _ := os.ReadFile(client + "/info"); strings.Contains(string(info), " "+host+`"`) {
			s.must(os.WriteFile(client+"/ctl", []byte("expire\n"), 0))
			return
		}
	}
	s.Fatalf("%s is not among the clients %q", host, clients)
}
