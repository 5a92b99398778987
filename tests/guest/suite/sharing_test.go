//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// residentPages counts the pages of a file that are in the page cache.
func (s *scene) residentPages(path string) int {
	s.Helper()
	bytes, err := content.Resident(path)
	s.must(err)
	return int(bytes / page)
}

// fromServer reads a file on a node, and returns how many bytes the server sent for it.
func (s *scene) fromServer(node *guestlab.Node, name string, want []byte) int {
	s.Helper()
	sent := func() (bytes int) {
		root.Do(func() {
			count, err := node.ServerBytes()
			s.must(err)
			bytes = int(count)
		})
		return bytes
	}
	before := sent()
	s.expect(s.on(node, name), want)
	return sent() - before
}

// shared makes a file that node a reads from the server and node b wholly from
// its peers. An emulator's pause can send a read to the origin, so it may take several.
func (s *scene) shared(data []byte) (name string) {
	s.Helper()
	s.eventually(func() error {
		name += "f"
		s.place(name, data, alice, 0o644)
		s.settle(name)
		if sent := s.fromServer(s.cluster[0], name, data); sent != len(data) {
			s.Fatalf("the first reader got %d bytes from the server, want %d", sent, len(data))
		}
		if sent := s.fromServer(s.cluster[1], name, data); sent != 0 {
			return fmt.Errorf("the second reader got %d bytes from the server", sent)
		}
		return nil
	})
	return name
}

func TestPeerServesAcrossNFSVersions(t *testing.T) {
	needAgents(t)
	heavy(t, newV42)
	other := map[guestlab.Version]guestlab.Version{guestlab.V3: guestlab.V42, guestlab.V42: guestlab.V3}[nfs()]
	play(t, ownCluster(t, nfs(), other), func(s *scene) {
		s.cover(guestlab.Product)
		data := noise(1, 8*block+100)
		s.shared(data)
		if got := s.status(s.cluster[1]).Bytes.Peer; got < int64(len(data)) {
			s.Errorf("status counts %d bytes from peers, want %d or more", got, len(data))
		}
	})
}

func TestOneCopyInMemory(t *testing.T) {
	needAgents(t)
	play(t, covered, func(s *scene) {
		const pages = 4 * block / page
		data := noise(1, pages*page)
		name := s.shared(data)
		if ours, theirs := s.residentPages(s.a(name)), s.residentPages(s.beneath(name)); ours != pages || theirs != 0 {
			s.Errorf("pagemesh caches %d pages and NFS %d, want %d and 0", ours, theirs, pages)
		}
		if sent := s.fromServer(s.cluster[0], name, data); sent != 0 {
			s.Errorf("reading again took %d bytes from the server", sent)
		}
		s.expect(s.beneath(name), data)
		if theirs := s.residentPages(s.beneath(name)); theirs != pages {
			s.Errorf("the count is blind: after a read of its own, NFS caches %d pages", theirs)
		}
	})
}

func TestWriterStopsServing(t *testing.T) {
	needAgents(t)
	play(t, covered, func(s *scene) {
		data := noise(1, 4*block)
		name := s.shared(data)
		served := s.status(s.cluster[0]).Bytes.Served
		s.evict(s.b(name))

		// Nothing is written, so the version stands, and only the open can stop node a.
		s.open(s.a(name), os.O_RDWR)
		if sent := s.fromServer(s.cluster[2], name, data); sent != len(data) {
			s.Errorf("a reader got %d bytes from the server, want all %d", sent, len(data))
		}
		if now := s.status(s.cluster[0]).Bytes.Served; now != served {
			s.Errorf("the writer's node served %d bytes", now-served)
		}
	})
}

// evict drops a file from the page cache, as reclaim would.
func (s *scene) evict(path string) {
	s.Helper()
	s.eventually(func() error {
		s.must(dropPages(path, 0, 0))
		if left := s.residentPages(path); left > 0 {
			return fmt.Errorf("%d pages of %s stay in the cache", left, path)
		}
		return nil
	})
}

func dropPages(path string, offset, length int) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(unix.Fadvise(fd(file), int64(offset), int64(length), unix.FADV_DONTNEED), file.Close())
}
