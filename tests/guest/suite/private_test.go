//go:build guest

package suite_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

func (s *scene) awaitPinned(node *guestlab.Node, want int) {
	s.Helper()
	s.eventually(func() (err error) {
		var (
			out    []byte
			status struct{ Disk lab.Disk }
		)
		words := append(node.Agent.Command("status"), "--json")
		root.Do(func() { out, err = exec.Command(words[0], words[1:]...).Output() })
		if err == nil {
			err = json.Unmarshal(out, &status)
		}
		if err == nil && status.Disk.PinnedBytes != int64(want) {
			err = fmt.Errorf("%d bytes are pinned, want %d", status.Disk.PinnedBytes, want)
		}
		return err
	})
}

// What an agent asks the server unbidden, it must ask as a user: root may not enter this directory.
func TestPinsAndSumsWhereRootIsSquashed(t *testing.T) {
	needAgents(t)
	heavy(t, oldV3, newV3)
	disk, err := os.MkdirTemp(guestlab.Export, "cache")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(disk) })
	cluster, config := ownCluster(t, nfs(), nfs()), filepath.Join(t.TempDir(), "config")
	if err := os.WriteFile(config, []byte("[[rule]]\npath = '**/pinned-*'\npriority = 'pin'\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	cluster[0].Flags = []string{"--config", config, "--cache-dir", disk, "--cache-size", "64MB", "--cache-free", "0"}
	play(t, cluster, func(s *scene) {
		s.cover(guestlab.Product)
		s.must(os.Mkdir(s.server("private"), 0o700))
		data := noise(1, block+100)
		for _, name := range []string{"private/pinned-kept", "private/pinned-deleted"} {
			s.place(name, data, alice, 0o600)
			s.settle(name)
			s.expect(s.a(name), data)
		}
		s.awaitPinned(cluster[0], 2*len(data))
		s.must(unix.Unlink(s.server("private/pinned-deleted")))
		s.must(cluster[0].Agent.Restart())
		s.awaitPinned(cluster[0], len(data))

		// An emulator's pause can send a read to the origin, so it may take several files.
		name := "private/"
		s.eventually(func() error {
			name += "f"
			s.place(name, data, alice, 0o600)
			s.settle(name)
			s.expect(s.b(name), data)
			s.must(cluster[1].Agent.Restart())
			s.must(cluster.AwaitMembers())
			if sent := s.fromServer(cluster[0], name, data); sent != 0 {
				return fmt.Errorf("the peer of a restarted holder got %d bytes from the server", sent)
			}
			return nil
		})
	})
}
