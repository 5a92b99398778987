//go:build guest

package suite_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

func TestReadCloseDeleteRemoveDirectory(t *testing.T) {
	heavy(t, newV3)
	compare(t, func(s *scene) {
		round := func(dir string) error {
			file := dir + "/file"
			return errors.Join(os.Mkdir(dir, 0o755), os.WriteFile(file, secret, 0o644), holds(file, secret), unix.Unlink(file), unix.Rmdir(dir))
		}
		var workers []<-chan error
		for worker := range 3 {
			workers = append(workers, start(func() (err error) {
				for i := 0; i < 30 && err == nil; i++ {
					err = round(s.a(fmt.Sprint(worker, "-", i)))
				}
				return err
			}))
		}
		s.must(s.finishAll(workers))
		s.must(isEmpty(s.server("")))
	})
}

func isEmpty(dir string) error {
	left, err := names(dir)
	if len(left) > 0 {
		return fmt.Errorf("%s still holds %q", dir, left)
	}
	return err
}

func TestOpenButUnlinked(t *testing.T) {
	compare(t, func(s *scene) {
		s.write(s.a("file"), secret)
		file := s.open(s.a("file"), os.O_RDWR)
		s.must(os.Remove(s.a("file")))
		s.must(file.Chmod(0o600))
		s.must(file.Truncate(3))
		s.must(unix.Futimes(fd(file), []unix.Timeval{{Sec: 1}, {Sec: 2}}))
		info, err := file.Stat()
		s.must(err)
		if info.Mode() != 0o600 || info.Size() != 3 || info.ModTime().Unix() != 2 {
			s.Errorf("mode %v, size %d, mtime %v", info.Mode(), info.Size(), info.ModTime())
		}
		s.expectOpen(file, secret[:3])
		s.noteErr("opening it again through /proc", holds(fmt.Sprint("/proc/self/fd/", fd(file)), secret[:3]))
		s.must(file.Close())
		s.eventually(func() error { return isEmpty(s.server("")) })
	})
}

// overfill writes more than the server will take, and wants to be told so.
func overfill(s *scene, size int, want unix.Errno) {
	for _, way := range []string{"close", "fsync"} {
		file := s.open(s.a(way), os.O_WRONLY|os.O_CREATE)
		_, err := file.Write(make([]byte, size))
		if way == "fsync" {
			s.refused("write or fsync", errors.Join(err, file.Sync()), want)
			_ = file.Close() // may report it again
		} else {
			s.refused("write or close", errors.Join(err, file.Close()), want)
		}
	}
}

func TestServerIsFull(t *testing.T) {
	compareIn(t, "small", func(s *scene) {
		var disk unix.Statfs_t
		s.must(unix.Statfs(s.server(""), &disk))
		ballast := s.open(s.server("ballast"), os.O_WRONLY|os.O_CREATE)
		s.must(unix.Fallocate(fd(ballast), 0, 0, int64(disk.Bavail)*disk.Bsize-block))
		overfill(s, 8*block, unix.ENOSPC)
	})
}

func TestUserIsOverQuota(t *testing.T) {
	// Q_SETQUOTA for a user, and a struct if_dqblk in which QIF_BLIMITS marks the hard limit, in KiB.
	const setUserQuota = 0x800008 << 8
	limits := [9]uint64{0: block / 1024, 8: 1}
	disk, err := os.Open(guestlab.Export + "/quota")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = disk.Close() }()
	if _, _, errno := unix.Syscall6(unix.SYS_QUOTACTL_FD, disk.Fd(), setUserQuota, uintptr(carol.UID), uintptr(unsafe.Pointer(&limits)), 0, 0); errno != 0 {
		t.Fatal(errno)
	}
	compareIn(t, "quota", func(s *scene) { carol.Do(func() { overfill(s, 4*block, unix.EDQUOT) }) })
}

func TestAppendsOfTwoWriters(t *testing.T) {
	const lines = 50
	line := func(writer, i int) []byte { return fmt.Appendf(nil, "writer %d, line %d\n", writer, i) }
	expectAll := func(s *scene, name string) {
		log, err := os.ReadFile(s.server(name))
		s.must(err)
		size := 0
		for i := range 2 * lines {
			size += len(line(i%2, i/2))
			if n := bytes.Count(log, line(i%2, i/2)); n != 1 {
				s.Fatalf("%s: %q is there %d times", name, line(i%2, i/2), n)
			}
		}
		if len(log) != size {
			s.Errorf("%s has %d bytes, want %d", name, len(log), size)
		}
	}
	compare(t, func(s *scene) {
		// NFS keeps appends whole among the writers on one node.
		s.write(s.a("local"), nil)
		var writers []<-chan error
		for writer := range 2 {
			file := s.open(s.a("local"), os.O_WRONLY|os.O_APPEND)
			writers = append(writers, start(func() (err error) {
				for i := 0; i < lines && err == nil; i++ {
					_, err = file.Write(line(writer, i))
				}
				return errors.Join(err, file.Close())
			}))
		}
		s.must(s.finishAll(writers))
		expectAll(s, "local")

		// Between nodes it does so only for writers that take turns.
		s.write(s.server("remote"), nil)
		for i := range 2 * lines {
			s.must(appendTo(s.on(s.cluster[i%2], "remote"), line(i%2, i/2)))
		}
		expectAll(s, "remote")
	})
}

func TestOrdinaryPrograms(t *testing.T) {
	const tree = `mkdir -p tree/sub; seq 5000 >tree/numbers; echo x >tree/sub/x; chmod 751 tree/sub; chmod 444 tree/sub/x
		ln tree/numbers tree/again; ln -s sub/x tree/link; touch -d 2020-02-02 tree/numbers tree/sub/x
		list() { diff -r tree $1; find $1 -type f -printf '%P %m %n %s %T@\n' -o -printf '%P %m %y %l\n' | sort; }
		`
	for i, program := range []struct {
		name, script, want string
	}{
		{"git", `git init -q repo; cd repo; git config user.name a; git config user.email a@example.org
			seq 1000 >f; git add f; git commit -qm one; seq 2000 >f; git commit -qam two
			git repack -qad; git fsck; git checkout -q HEAD~; git status --short; wc -l <f`, "1000"},
		{"sqlite3", `sqlite3 db 'pragma journal_mode=wal; create table t(n)' >/dev/null
			fill() { for i in 1 2 3 4 5; do echo 'insert into t select value from generate_series(1, 500);'; done | sqlite3 -cmd '.timeout 60000' db; }
			fill & fill; wait $!; sqlite3 db 'select count(*) from t; pragma integrity_check'`, "5000\nok"},
		{"tar", tree + `tar -cf archive tree; mkdir out; tar -C out -xpf archive; list out/tree`, ""},
		{"rsync", tree + `rsync -aH tree/ out; rsync -aHci tree/ out; list out`, ""},
		{"cp", tree + `cp -a tree out; list out`, ""},
		{"cc", `for n in 1 2; do echo "int puts(const char *); int main(void) { puts(\"build $n\"); }" >m.c; cc -o m m.c; ./m; done`, "build 1\nbuild 2"},
	} {
		t.Run(program.name, func(t *testing.T) {
			heavy(t, []setting{oldV3, newV42, oldV42, newV3}[i%4])
			compare(t, func(s *scene) {
				out := s.shell(s.a(""), program.script)
				s.note("output", out)
				if program.want != "" && out != program.want {
					s.Errorf("printed %q, want %q", out, program.want)
				}
			})
		})
	}
}

// Go's own wrappers repeat a call that fails with EINTR, so this test makes the calls itself.
func TestSignalsDoNotInterruptCalls(t *testing.T) {
	heavy(t, oldV42)
	compare(t, func(s *scene) {
		var stop atomic.Bool
		thread := unix.Gettid()
		signals := start(func() (err error) {
			for err == nil && !stop.Load() {
				root.Do(func() { err = unix.Tgkill(os.Getpid(), thread, unix.SIGURG) })
				time.Sleep(500 * time.Microsecond)
			}
			return err
		})
		defer func() {
			stop.Store(true)
			s.must(s.finish(signals))
		}()
		data, got := noise(1, block), make([]byte, block)
		whole := func(n int, err error) {
			s.Helper()
			if err != nil || n != block {
				s.Fatalf("moved %d bytes of %d: %v", n, block, err)
			}
		}
		for range 15 {
			s.must(unix.Mkdir(s.a("dir"), 0o755))
			file, err := unix.Open(s.a("dir/new"), unix.O_RDWR|unix.O_CREAT|unix.O_EXCL|unix.O_APPEND, 0o644)
			s.must(err)
			whole(unix.Write(file, data))
			s.must(unix.Fsync(file))
			s.must(unix.Fadvise(file, 0, 0, unix.FADV_DONTNEED))
			whole(unix.Pread(file, got, 0))
			s.must(differ("the read", got, data))
			s.must(unix.Close(file))
			s.must(unix.Rename(s.a("dir/new"), s.a("dir/old")))
			s.expect(s.server("dir/old"), data)
			s.must(unix.Unlink(s.a("dir/old")))
			s.must(unix.Rmdir(s.a("dir")))
		}
	})
}
