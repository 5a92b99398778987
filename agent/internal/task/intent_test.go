package task

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

func call(number, thirdArgument int) string {
	return fmt.Sprintf("%d 0xffffff9c 0x7f00 %#x 0x0 0x0 0x0 0x7ffc00 0x401000\n", number, thirdArgument)
}

var calls = []struct {
	line string
	want Rights
}{
	{call(unix.SYS_STATX, 0), 0},
	{call(unix.SYS_CONNECT, 0), unix.W_OK},
	{call(unix.SYS_OPENAT, unix.O_RDONLY|unix.O_CLOEXEC), unix.R_OK},
	{call(unix.SYS_OPENAT, unix.O_WRONLY|unix.O_CREAT), unix.W_OK},
	{call(unix.SYS_OPENAT, unix.O_RDWR), allRights},
	{call(unix.SYS_OPENAT, unix.O_DIRECTORY), 0},
	{call(unix.SYS_OPENAT, unix.O_PATH), allRights},
	{call(unix.SYS_OPENAT2, 0), allRights},
	{strings.Replace(call(unix.SYS_STATX, 0), "0x7ffc00 0x401000", "0x0 0x0", 1), allRights}, // a worker of io_uring
	{"-1 0x7ffc00 0x401000\n", allRights},
	{"running\n", allRights},
	{"", allRights},
}

func TestNeeds(t *testing.T) {
	for _, c := range calls {
		if got := Call(c.line).Needs(); got != c.want {
			t.Errorf("%q needs %d, want %d", c.line, got, c.want)
		}
	}
	if got := CallOf(0).Needs(); got != allRights {
		t.Errorf("a thread that cannot be seen needs %d", got)
	}
}

func FuzzNeeds(f *testing.F) {
	for _, c := range calls {
		f.Add(c.line)
	}
	known := append([]int{unix.SYS_OPENAT, oldOpen, oldCreat, unix.SYS_CONNECT, unix.SYS_SENDTO, unix.SYS_SENDMSG}, touchOnly...)
	f.Fuzz(func(t *testing.T, line string) {
		defer allocs.Limit(t, len(line), 0)()
		got := Call(line).Needs()
		if got == allRights {
			return
		}
		if number, err := strconv.Atoi(strings.Fields(line)[0]); err != nil || !slices.Contains(known, number) || got&^allRights != 0 {
			t.Fatalf("%q needs only %d", line, got)
		}
	})
}
