//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestRenameFlags(t *testing.T) {
	compare(t, func(s *scene) {
		for _, flags := range []uint{unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE, unix.RENAME_WHITEOUT, 0} {
			for _, to := range []string{"taken", "free"} {
				dir := fmt.Sprint(flags, to)
				s.must(os.Mkdir(s.a(dir), 0o755))
				s.write(s.a(dir+"/from"), []byte("from"))
				s.write(s.a(dir+"/taken"), []byte("taken"))
				s.noteErr(dir, unix.Renameat2(unix.AT_FDCWD, s.a(dir+"/from"), unix.AT_FDCWD, s.a(dir+"/"+to), flags))
				for _, name := range []string{"from", "taken", "free"} {
					data, err := os.ReadFile(s.a(dir + "/" + name))
					s.note(dir+"/"+name, outcome(err)+" "+string(data))
				}
			}
		}
		s.expect(s.server("0taken/taken"), []byte("from"))
	})
}

func TestSpecialFiles(t *testing.T) {
	compare(t, func(s *scene) {
		for _, kind := range []uint32{unix.S_IFREG, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR} {
			name := fmt.Sprintf("%o", kind)
			if s.noteErr(name, unix.Mknod(s.a(name), kind|0o666, int(unix.Mkdev(1, 3)))) {
				s.note(name, describe(s.stat(s.a(name)))+"; on the server "+describe(s.stat(s.server(name))))
			}
		}
		root.Do(func() {
			s.noteErr("root makes a device", unix.Mknod(s.a("null"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))))
			s.must(unix.Mknod(s.server("big"), unix.S_IFBLK|0o600, int(unix.Mkdev(259, 70000))))
		})
		s.note("a device with large numbers", describe(s.stat(s.a("big"))))

		s.must(unix.Mkfifo(s.a("fifo"), 0o600))
		if out := s.shell(s.a(""), "echo through >fifo & cat fifo"); out != "through" {
			s.Errorf("the FIFO gave %q", out)
		}
	})
}

func TestExtendedAttributes(t *testing.T) {
	compare(t, func(s *scene) {
		s.write(s.a("file"), nil)
		s.must(os.Mkdir(s.a("dir"), 0o755))
		for _, name := range []string{"file", "dir"} {
			path, buffer := s.a(name), make([]byte, page)
			show := func(what string, n int, err error) {
				s.note(name+": "+what, fmt.Sprintf("%s %q", outcome(err), buffer[:max(n, 0)]))
				clear(buffer)
			}
			get := func(what, path string, size int) {
				n, err := unix.Getxattr(path, "user.key", buffer[:size])
				show(what, n, err)
			}
			get("missing", path, page)
			show("replace nothing", 0, unix.Setxattr(path, "user.key", secret, unix.XATTR_REPLACE))
			show("create", 0, unix.Setxattr(path, "user.key", secret, unix.XATTR_CREATE))
			show("create again", 0, unix.Setxattr(path, "user.key", nil, unix.XATTR_CREATE))
			get("value", path, page)
			get("size", path, 0)
			get("small buffer", path, 2)
			get("on the server", s.server(name), page)
			n, err := unix.Listxattr(path, buffer)
			show("list", n, err)
			bob.Do(func() { show("another user sets", 0, unix.Setxattr(path, "user.key", nil, 0)) })
			root.Do(func() { show("trusted", 0, unix.Setxattr(path, "trusted.key", nil, 0)) })
			show("remove", 0, unix.Removexattr(path, "user.key"))
			show("remove again", 0, unix.Removexattr(path, "user.key"))
		}
	})
}

func TestSettingACLs(t *testing.T) {
	compare(t, func(s *scene) {
		s.must(os.WriteFile(s.a("file"), secret, 0o600))
		s.must(os.Mkdir(s.a("dir"), 0o755))
		// NFSv3 carries POSIX ACLs, and NFSv4 its own kind.
		script := fmt.Sprintf("setfacl -m u:%d:rw file || true; setfacl -dm u:%[1]d:r dir || true; getfacl -n file dir", bob.UID)
		s.note("POSIX", s.shell(s.a(""), script))
		s.note("mode", describe(s.stat(s.a("file"))))
		bob.Do(func() { s.noteErr("the user named", readable(s.a("file"))) })

		s.place("model", nil, alice, 0o600)
		s.shell(s.server(""), fmt.Sprintf("setfacl -m u:%d:r model", carol.UID))
		acl := make([]byte, page)
		if n, err := unix.Getxattr(s.a("model"), "system.nfs4_acl", acl); s.noteErr("get NFSv4", err) {
			s.noteErr("set NFSv4", unix.Setxattr(s.a("file"), "system.nfs4_acl", acl[:n], 0))
			s.note("mode", describe(s.stat(s.a("file"))))
			carol.Do(func() { s.expect(s.a("file"), secret) })
		}
		s.note("on the server", s.shell(s.server(""), "getfacl -n file dir"))
	})
}

func TestStatfs(t *testing.T) {
	for _, parent := range []string{"", "small"} {
		compareIn(t, parent, func(s *scene) {
			var fs unix.Statfs_t
			s.must(unix.Statfs(s.a(""), &fs))
			s.note("totals", fmt.Sprint(fs.Blocks, " blocks of ", fs.Frsize, " and ", fs.Bsize, "; inodes: ", fs.Files, "; names: ", fs.Namelen))
			if fs.Bavail == 0 || fs.Bavail > fs.Bfree || fs.Bfree > fs.Blocks {
				s.Errorf("%+v", fs)
			}
		})
	}
}

func TestFallocateAndHoles(t *testing.T) {
	compare(t, func(s *scene) {
		s.cached("file", noise(1, 3*block))
		file := s.open(s.a("file"), os.O_RDWR)
		for _, call := range []struct {
			mode   uint32
			offset int64
		}{
			{unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE, block},
			{unix.FALLOC_FL_ZERO_RANGE, 0},
			{unix.FALLOC_FL_KEEP_SIZE, 4 * block},
			{0, 3 * block},
		} {
			s.noteErr(fmt.Sprint("fallocate ", call.mode), unix.Fallocate(fd(file), call.mode, call.offset, block))
			s.note("then", describe(s.stat(s.a("file"))))
			want, err := os.ReadFile(s.server("file"))
			s.must(err)
			s.expectOpen(file, want)
		}
		for _, whence := range []int{unix.SEEK_DATA, unix.SEEK_HOLE} {
			for _, from := range []int64{0, block + 1, 2 * block, 9 * block} {
				to, err := unix.Seek(fd(file), from, whence)
				s.note(fmt.Sprint("seek ", whence, " from ", from), fmt.Sprint(to, " ", outcome(err)))
			}
		}
	})
}

func TestCopyFileRange(t *testing.T) {
	compare(t, func(s *scene) {
		source, want := noise(1, 2*block), noise(2, block)
		s.place("from", source, alice, 0o644)
		s.cached("to", want)
		from, to := s.open(s.a("from"), os.O_RDWR), s.open(s.a("to"), os.O_RDWR)
		// The copy must include what has not reached the server yet.
		copy(source[100:], secret)
		_, err := from.WriteAt(secret, 100)
		s.must(err)
		for in, out := int64(50), int64(page); in < int64(len(source)); {
			n, err := unix.CopyFileRange(fd(from), &in, fd(to), &out, len(source), 0)
			if err != nil || n == 0 {
				s.Fatalf("copied %d bytes at %d: %v", n, in, err)
			}
		}
		want = slices.Concat(want[:page], source[50:])
		s.expectOpen(to, want)
		s.must(to.Close())
		s.expectEverywhere("to", want)
	})
}

func TestSharedMapping(t *testing.T) {
	compare(t, func(s *scene) {
		data := noise(1, 3*page+10)
		s.cached("file", data)
		file := s.open(s.a("file"), os.O_RDWR)
		memory, unmap := s.mmap(file, len(data), unix.PROT_READ|unix.PROT_WRITE)
		change := func(offset int) {
			copy(data[offset:], secret)
			s.copyMapped(memory[offset:], secret)
		}
		change(page - 5)
		s.expect(s.a("file"), data)
		s.must(unix.Msync(memory, unix.MS_SYNC))
		s.expect(s.server("file"), data)

		copy(data, "by write")
		s.must(writeAt(s.a("file"), []byte("by write"), 0))
		s.expectMapped(memory, data)

		// A mapping outlives its descriptor.
		s.must(file.Close())
		nextTick()
		change(2 * page)
		s.must(unix.Msync(memory, unix.MS_SYNC))
		unmap()
		s.expect(s.server("file"), data)
		s.expectEverywhere("file", data)
	})
}

func TestDirectIO(t *testing.T) {
	compare(t, func(s *scene) {
		data := noise(1, block)
		s.cached("file", data)
		direct := s.open(s.a("file"), os.O_RDWR|unix.O_DIRECT)
		copy(data[7:], secret)
		_, err := direct.WriteAt(secret, 7)
		s.must(err)
		s.expect(s.server("file"), data)
		s.expect(s.a("file"), data)

		// O_DIRECT is how programs on NFS see another client's writes without opening again.
		reader := s.open(s.b("file"), os.O_RDONLY|unix.O_DIRECT)
		s.expectOpen(reader, data)
		s.must(writeAt(s.outsider("file"), noise(2, block), 0))
		s.expectOpen(reader, noise(2, block))
		s.expectOpen(direct, noise(2, block))

		both, err := os.OpenFile(s.a("file"), os.O_WRONLY|os.O_APPEND|unix.O_DIRECT, 0)
		if s.noteErr("with O_APPEND", err) {
			s.must(both.Close())
		}
	})
}

// Plain NFS is no oracle here: it appends at the size that it has cached, over the other's byte.
func TestAppendAfterFsyncFollowsAnotherNodes(t *testing.T) {
	needAgents(t)
	play(t, covered, func(s *scene) {
		file := s.open(s.a("log"), os.O_RDWR|os.O_APPEND|os.O_CREATE)
		_, err := file.WriteString("1")
		s.must(errors.Join(err, file.Sync()))
		nextTick()
		s.must(appendTo(s.outsider("log"), []byte("2")))
		_, err = file.WriteString("3")
		s.must(errors.Join(err, file.Close()))
		s.expect(s.server("log"), []byte("123"))
	})
}

func TestAppendMode(t *testing.T) {
	compare(t, func(s *scene) {
		s.write(s.a("log"), []byte("1"))
		file := s.open(s.a("log"), os.O_RDWR|os.O_APPEND)
		add := func(_ int, err error) { s.Helper(); s.must(err) }
		add(file.WriteString("2"))
		s.must(appendTo(s.a("log"), []byte("3")))
		add(unix.Pwrite(fd(file), []byte("4"), 0))
		s.must(file.Sync())
		s.must(appendTo(s.a("log"), []byte("5")))
		add(file.WriteString("6"))
		s.must(file.Sync())
		s.must(os.Truncate(s.a("log"), 6))

		add(unix.FcntlInt(file.Fd(), unix.F_SETFL, 0))
		add(unix.Pwrite(fd(file), []byte("0"), 0))
		seen, err := io.ReadAll(io.NewSectionReader(file, 0, page))
		s.must(err)
		s.note("through the descriptor", string(seen))
		s.must(file.Close())
		stored, err := os.ReadFile(s.server("log"))
		s.must(err)
		s.note("on the server", string(stored))
	})
}

func TestDataIsOnTheServerAfterFsyncOrClose(t *testing.T) {
	compare(t, func(s *scene) {
		data := noise(1, 5*block+1)
		file := s.open(s.a("file"), os.O_WRONLY|os.O_CREATE)
		_, err := file.Write(data[:block])
		s.must(err)
		s.must(file.Sync())
		s.expect(s.server("file"), data[:block])

		// Each close counts, not only the last of a file's descriptors.
		second, err := unix.Dup(fd(file))
		s.must(err)
		_, err = file.Write(data[block:])
		s.must(err)
		s.must(unix.Close(second))
		s.expect(s.server("file"), data)
		s.must(s.open(s.a(""), os.O_RDONLY).Sync())
	})
}

func TestTimesAndLongNames(t *testing.T) {
	compare(t, func(s *scene) {
		// cp -p sets the times before it closes, and unsent data must not undo that.
		file := s.open(s.a("file"), os.O_WRONLY|os.O_CREATE)
		_, err := file.Write(secret)
		s.must(err)
		s.must(unix.UtimesNano(s.a("file"), []unix.Timespec{{Sec: 1, Nsec: 2}, {Sec: 3, Nsec: 4}}))
		s.must(file.Close())
		s.must(unix.UtimesNano(s.a("file"), []unix.Timespec{{Sec: 5, Nsec: 6}, {Nsec: unix.UTIME_OMIT}}))
		for _, path := range []string{s.a("file"), s.server("file")} {
			if st := s.stat(path); st.Atim != (unix.Timespec{Sec: 5, Nsec: 6}) || st.Mtim != (unix.Timespec{Sec: 3, Nsec: 4}) {
				s.Errorf("%s: atime %v, mtime %v", path, st.Atim, st.Mtim)
			}
		}
		s.must(os.Chmod(s.a("file"), 0o666))
		bob.Do(func() {
			s.noteErr("a writer sets the present time", unix.UtimesNano(s.a("file"), nil))
			s.noteErr("a writer sets another", unix.UtimesNano(s.a("file"), make([]unix.Timespec, 2)))
		})
		for _, length := range []int{255, 256, 4000} {
			s.noteErr(fmt.Sprint("a name of ", length), os.Mkdir(s.a(strings.Repeat("n", length)), 0o755))
			link := s.a(fmt.Sprint("link", length))
			s.noteErr(fmt.Sprint("a target of ", length), os.Symlink(strings.Repeat("t", length), link))
			target, err := os.Readlink(link)
			s.note("read back", fmt.Sprint(len(target), outcome(err)))
		}
	})
}
