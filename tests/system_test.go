package tests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
)

const nobody = 65534

func asUser(cmd *exec.Cmd, uid uint32, groups ...uint32) *exec.Cmd {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid, Groups: groups}}
	return cmd
}

// install copies a program into place as a package manager does: by a rename.
func install(t testing.TB, from, to string) {
	t.Helper()
	program, err := os.ReadFile(from)
	must(t, err)
	replace(t, to, string(program), 0o755)
}

func replace(t testing.TB, path, text string, mode os.FileMode) {
	t.Helper()
	must(t, os.WriteFile(path+".new", []byte(text), mode))
	must(t, os.Rename(path+".new", path))
}

func readText(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// open opens a file until the end of the test.
func open(t testing.TB, path string, flags int) *os.File {
	t.Helper()
	f, err := content.Open(path, flags)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func stat(t testing.TB, path string) (st unix.Stat_t) {
	t.Helper()
	must(t, unix.Lstat(path, &st))
	return st
}

// mapFile maps a file, for reading, until the end of the test. No descriptor stays open.
func mapFile(t testing.TB, path string, size int64) []byte {
	t.Helper()
	f := open(t, path, os.O_RDONLY)
	defer f.Close()
	mapping, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Munmap(mapping)) })
	return mapping
}

// checkMapping compares a mapping with the start of a file. SIGBUS becomes an error.
func checkMapping(c content.Content, mapping []byte) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("reading the mapping: %v", fault)
		}
	}()
	return c.Check(0, mapping)
}

// procStatus returns the number in one field of a process's status.
func procStatus(t *testing.T, pid int, field string) int64 {
	t.Helper()
	_, rest, _ := strings.Cut(readText(t, fmt.Sprintf("/proc/%d/status", pid)), "\n"+field+":")
	n, err := strconv.ParseInt(strings.Fields(rest)[0], 10, 64)
	must(t, err)
	return n
}

func residentMemory(t *testing.T, pid int) int64 { return procStatus(t, pid, "VmRSS") << 10 }

func countMatches(t testing.TB, pattern string) int64 {
	t.Helper()
	matches, err := filepath.Glob(pattern)
	must(t, err)
	return int64(len(matches))
}
