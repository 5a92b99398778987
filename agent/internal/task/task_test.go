package task

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

const sample = "Name:\tUid: 0\\nCapEff: f\nUid:\t1\t2\t3\t4\nGid:\t5\t5\t5\t5\nGroups:\t10 4294967294 \n" +
	"SigPnd:\t0001\nShdPnd:\t0002\nSigBlk:\t0010\nSigIgn:\t0020\nSigCgt:\t0040\nCapPrm:\tffff\nCapEff:\t000001c000000001\n"

func TestParseStatus(t *testing.T) {
	want := Status{UIDs: [4]uint32{1, 2, 3, 4}, GID: 5, Groups: []uint32{10, 4294967294}, Capabilities: 0x1c000000001, pending: 3, harmless: 0x70}
	if got, err := parseStatus([]byte(sample)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the status is %+v (%v), want %+v", got, err, want)
	}
	for from, to := range map[string]string{"\nUid": "\nx", "\t4\n": "\n", "\t3": "\t-3", "Groups": "x", "4294967294": "4294967296", "\nCapEff": "\nx"} {
		if got, err := parseStatus([]byte(strings.Replace(sample, from, to, 1))); err == nil {
			t.Errorf("with %q for %q, the status is %+v", to, from, got)
		}
	}
}

func FuzzParseStatus(f *testing.F) {
	f.Add(sample)
	f.Add("Uid: 0 0 0 0 0\nGroups:\nCapEff:")
	f.Fuzz(func(t *testing.T, text string) {
		defer allocs.Limit(t, len(text), 0)()
		s, err := parseStatus([]byte(text))
		if err != nil {
			return
		}
		// Ids that default to 0 would be root's.
		for _, key := range []string{"\nUid:", "\nGroups", "\nCapEff:"} {
			if !strings.Contains("\n"+text, key) {
				t.Fatalf("without %q, the status is %+v", key, s)
			}
		}
		canonical := fmt.Sprintf("Uid: %v\nGid: %d\nGroups: %v\nSigPnd: %x\nSigCgt: %x\nCapEff: %x", s.UIDs, s.GID, s.Groups, s.pending, s.harmless, s.Capabilities)
		if again, err := parseStatus([]byte(strings.NewReplacer("[", "", "]", "").Replace(canonical))); err != nil || !reflect.DeepEqual(again, s) {
			t.Fatalf("%+v comes back as %+v (%v)", s, again, err)
		}
	})
}

func TestReadStatus(t *testing.T) {
	self := ID(os.Getpid())
	if s, err := ReadStatus(self); err != nil || s.UIDs[1] != uint32(os.Geteuid()) || Dying(self) {
		t.Errorf("this process has the status %+v (%v)", s, err)
	}
	if _, err := ReadStatus(0); err == nil || Dying(0) {
		t.Error("a thread in another PID namespace has a status")
	}
	// A user with many groups has a status of many pages.
	want, _ := os.ReadFile("/proc/self/limits")
	if got, err := readFile(self, "limits", make([]byte, 8)); err != nil || !slices.Equal(got, want) {
		t.Errorf("a file larger than the space reads as %q (%v)", got, err)
	}
}

func TestOnlyFatalSignalsMeanDying(t *testing.T) {
	for signal, fatal := range map[unix.Signal]bool{
		unix.SIGKILL: true, unix.SIGTERM: true, 64: true,
		unix.SIGINT: false, unix.SIGURG: false, unix.SIGCHLD: false, unix.SIGSTOP: false,
	} {
		if s := (Status{pending: 1 << (signal - 1), harmless: 1 << (unix.SIGINT - 1)}); s.dying() != fatal {
			t.Errorf("with SIGINT caught and %v pending, dying is %v", signal, !fatal)
		}
	}
}
