//go:build guest

package suite_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// setting is one of the four runs of the suite.
type setting struct {
	newKernel bool // 6.9 or later
	nfs       guestlab.Version
}

var (
	oldV3  = setting{false, guestlab.V3}
	oldV42 = setting{false, guestlab.V42}
	newV3  = setting{true, guestlab.V3}
	newV42 = setting{true, guestlab.V42}
)

func kernelRelease() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	return unix.ByteSliceToString(name.Release[:])
}

func thisSetting() setting {
	var major, minor int
	if _, err := fmt.Sscanf(kernelRelease(), "%d.%d", &major, &minor); err != nil {
		panic(err)
	}
	return setting{newKernel: major > 6 || major == 6 && minor >= 9, nfs: nfs()}
}

// runsHere says whether this run is to do heavy work that belongs to the given settings.
func runsHere(settings ...setting) bool {
	return !*spread || slices.Contains(settings, thisSetting())
}

// placed has the tests that have said where they run.
var placed sync.Map

// heavy leaves a test that takes long under emulation to the given settings.
func heavy(t *testing.T, settings ...setting) {
	t.Helper()
	if !runsHere(settings...) {
		t.Skip("runs on another kernel or NFS version")
	}
	placed.Store(t, true)
}

// usual runs any other test once on each kernel, and once on each version of NFS.
func usual(t *testing.T) {
	t.Helper()
	if _, ok := placed.Load(t); !ok {
		heavy(t, oldV3, newV42)
	}
}

func needAgents(t *testing.T) {
	t.Helper()
	if *plain {
		t.Skip("has no meaning on plain NFS")
	}
}
