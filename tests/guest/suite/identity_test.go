//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// diskNodes mounts two nodes that have a disk tier each.
func diskNodes(t *testing.T, options ...string) (cluster guestlab.Cluster) {
	for host := range guestlab.Host(2) {
		node, err := guestlab.Mount(host+1, nfs(), options...)
		cluster = append(cluster, closeAfter(t, guestlab.Cluster{node}, err)...)
		node.Flags = []string{"--cache-dir", t.TempDir(), "--cache-size", "32MB", "--cache-free", "1MB"}
	}
	return cluster
}

func TestSubvolumesAndSnapshotsAreNeverMixed(t *testing.T) {
	needAgents(t)
	heavy(t, oldV42, newV3)
	s := newScene(t, diskNodes(t), "volumes")
	onServer := func(script string) {
		out, err := root.Run(s.Context(), s.server(""), "sh", "-ec", script)
		if err != nil {
			s.Fatal(out, err)
		}
	}
	onServer("btrfs subvolume create one; btrfs subvolume create two; chmod 777 one two")
	// Two links each, so that a second name for the number is no surprise.
	for i, volume := range []string{"one", "two"} {
		s.place(volume+"/private", noise(byte(10+i), page), []guestlab.User{alice, bob}[i], 0o600)
		s.place(volume+"/file", noise(byte(i), block), alice, 0o644)
		s.must(os.Link(s.server(volume+"/file"), s.server(volume+"/link")))
	}
	s.eventually(func() error {
		s.must(errors.Join(touch(s.server("one/file")), unix.UtimesNano(s.server("two/file"), nil)))
		if one, two := s.stat(s.server("one/file")), s.stat(s.server("two/file")); one.Ino != two.Ino || one.Ctim != two.Ctim || one.Mtim != two.Mtim {
			return fmt.Errorf("the twins differ: %+v and %+v", one, two)
		}
		return nil
	})
	onServer("btrfs subvolume snapshot -r one snapshot")
	s.settle("two/file")
	s.cover(guestlab.Product)
	want := map[string][]byte{"one/file": noise(0, block), "two/file": noise(1, block), "snapshot/file": noise(0, block), "two/link": noise(1, block)}
	readAll := func() {
		t.Helper()
		for _, node := range s.cluster {
			alice.Do(func() {
				for _, name := range slices.Sorted(maps.Keys(want)) {
					defer s.open(s.on(node, name), os.O_RDONLY).Close()
					s.expect(s.on(node, name), want[name])
				}
			})
		}
	}
	readAll()
	if s.status(s.cluster[1]).Bytes.Peer == 0 {
		t.Error("no byte came from a peer")
	}
	if one, two, link := s.stat(s.a("one/file")), s.stat(s.a("two/file")), s.stat(s.a("two/link")); one.Ino == two.Ino || two.Ino != link.Ino {
		t.Errorf("the twins show as inodes %d and %d, and the second's link as %d", one.Ino, two.Ino, link.Ino)
	}
	alice.Do(func() { s.open(s.a("one/private"), os.O_RDONLY); s.expect(s.a("one/private"), noise(10, page)) })
	bob.Do(func() {
		s.expect(s.a("two/private"), noise(11, page))
		s.refused("another's file with the number of his own", readable(s.a("one/private")), unix.EACCES)
	})
	s.eventually(func() error {
		for name := range want {
			s.must(errors.Join(dropPages(s.a(name), 0, 0), dropPages(s.b(name), 0, 0)))
		}
		readAll()
		if s.status(s.cluster[0]).Bytes.Disk < 3*block {
			return errors.New("the disk has not served all three")
		}
		return nil
	})
	want["one/file"] = noise(2, block)
	alice.Do(func() { s.must(writeAt(s.a("one/file"), want["one/file"], 0)) })
	readAll()
	s.setMode("lease:1h")
	readAll()
	s.setMode("close-to-open")
	onServer("btrfs subvolume delete snapshot")
}

// The images have the same sizes, inode numbers, handles and times.
func TestReplacedImageIsNotServedFromTheDisk(t *testing.T) {
	needAgents(t)
	heavy(t, oldV3)
	for name, exported := range map[string]bool{"as the origin": false, "behind the server": true} {
		t.Run(name, func(t *testing.T) {
			node, err := guestlab.NewNode(1)
			s := newScene(t, closeAfter(t, guestlab.Cluster{node}, err), "")
			node.Export, node.Flags = "image", []string{"--cache-dir", t.TempDir(), "--cache-size", "32MB", "--cache-free", "1MB"}
			s.must(errors.Join(os.Mkdir(s.server("tree"), 0o755), os.Mkdir(s.server("image"), 0o755)))
			for seed := range byte(2) {
				s.write(s.server("tree/file"), noise(seed, block))
				image := s.server(fmt.Sprint(seed, ".squashfs"))
				s.shell("/", fmt.Sprintf("mksquashfs %s %s -quiet -noD -noF -all-time 1000000000 -mkfs-time 1000000000 -mem 64M", s.server("tree"), image))
				mount := fmt.Sprintf("mount -o ro,loop %s %s", image, node.Dir)
				if exported {
					s.must(guestlab.OnServer(fmt.Sprintf("mount -o ro,loop %s %[2]s; exportfs -o ro,fsid=77 10.0.0.0/24:%[2]s", image, s.server("image"))))
					mount = fmt.Sprintf("nsenter --net=/lab/nodes/n1/net mount -t nfs -o vers=3,nolock server:%s %s", s.server("image"), node.Dir)
				}
				if out, err := root.Run(s.Context(), "/", "sh", "-ec", mount); err != nil {
					s.Fatal(out, err)
				}
				s.cover(guestlab.Product, "--discards=false")
				s.expect(node.Dir+"/file", noise(seed, block))
				why := s.status(node).Mounts[0].Unshared
				if seed == 1 && !strings.Contains(why, "image") && !strings.Contains(why, "squashfs") {
					t.Errorf("the status gives the reason %q", why)
				}
				s.must(node.Uncover())
				s.eventually(func() error { return unix.Unmount(node.Dir, 0) })
				if exported {
					s.must(guestlab.OnServer(fmt.Sprintf("exportfs -u 10.0.0.0/24:%s; exportfs -f; umount -l %[1]s", s.server("image"))))
				}
			}
		})
	}
}

func TestOpenFileOutlivesItsReplacementUnderALease(t *testing.T) {
	heavy(t, oldV42, newV3)
	compare(t, func(s *scene) {
		const size = 8 * block
		s.must(os.Mkdir(s.server("attic"), 0o777))
		for _, name := range []string{"libreplaced.so.1", "libmoved.so", "data"} {
			s.place(name, noise(1, size), alice, 0o644)
		}
		s.setMode("lease:1h")
		library, _ := s.mmap(s.open(s.a("libreplaced.so.1"), os.O_RDONLY), size, unix.PROT_READ)
		moved, _ := s.mmap(s.open(s.a("libmoved.so"), os.O_RDONLY), size, unix.PROT_READ)
		data := s.open(s.a("data"), os.O_RDONLY)
		upgrade := func(name string) {
			s.write(s.b("new"), noise(2, size))
			s.must(os.Rename(s.b("new"), s.b(name)))
		}
		s.must(os.Rename(s.b("libmoved.so"), s.b("attic/old")))
		s.expectMapped(moved, noise(1, size))
		if nfs() == guestlab.V3 { // whose server does not know of opens
			return
		}
		upgrade("libreplaced.so.1")
		s.expectMapped(library, noise(1, size))
		if agent := s.cluster[0].Agent; agent != nil {
			s.eventually(func() error { return hasOpen(s.status(s.cluster[0]).PID, "/data") })
		}
		upgrade("data")
		s.expectOpen(data, noise(1, size))
	})
}

// hasOpen fails unless a process has a file open whose path has a suffix.
func hasOpen(pid int, suffix string) (err error) {
	err = fmt.Errorf("process %d has no %s open", pid, suffix)
	root.Do(func() {
		links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)) // the pattern is well formed
		for _, link := range links {
			if target, _ := os.Readlink(link); strings.HasSuffix(target, suffix) {
				err = nil
			}
		}
	})
	return err
}
