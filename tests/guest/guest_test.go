// Package guest_test runs the tests in suite/ on the kernel's own NFS client
// and server, in QEMU. These variables narrow a run:
//
//	PAGEMESH_GUEST_KERNEL  one kernel series, such as 6.1
//	PAGEMESH_GUEST_NFS     3 or 4.2
//	PAGEMESH_GUEST_RUN     a pattern for the suite's -test.run
//	PAGEMESH_GUEST_SEED    a number, for other choices in the random tests
//	PAGEMESH_GUEST_OPS     how many calls the exerciser makes, by a clock that counts instructions
//	PAGEMESH_GUEST_PLAIN   if set, plain NFS stands in for pagemesh: a check on the tests
package guest_test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
	"github.com/pagemesh/pagemesh/tests/internal/guestvm"
)

var plain = os.Getenv("PAGEMESH_GUEST_PLAIN") != ""

func TestGuest(t *testing.T) {
	requireTools(t)
	kernels := findKernels(t)
	cacheHome, err := os.UserCacheDir()
	if err != nil {
		cacheHome = os.TempDir()
	}
	cache := guestvm.Cache(cmp.Or(os.Getenv("PAGEMESH_GUEST_CACHE"), filepath.Join(cacheHome, "pagemesh-guest")))
	stage := makeStage(t, cache)

	// A heavy test runs on some kernels and versions only, unless it is asked for by name.
	spread := len(kernels) == 2 && os.Getenv("PAGEMESH_GUEST_RUN") == ""
	check(t, os.WriteFile(filepath.Join(stage, "job.sh"), []byte(job(spread)), 0o644))

	if series := os.Getenv("PAGEMESH_GUEST_KERNEL"); series != "" {
		kernels = slices.DeleteFunc(kernels, func(k guestvm.Kernel) bool { return k.Series != series })
		if len(kernels) == 0 {
			t.Fatalf("PAGEMESH_GUEST_KERNEL: the lab has no kernel %s", series)
		}
	}
	for _, kernel := range kernels {
		t.Run(kernel.Series, func(t *testing.T) {
			passed := 0
			guest := guestvm.Guest{Cache: cache, Kernel: kernel, Stage: stage, Work: t.TempDir(), Print: func(line string) {
				if strings.HasPrefix(line, "--- PASS") {
					passed++
				}
				// The prefix keeps tools from taking the guest's lines for this process's own.
				_, _ = fmt.Fprintln(t.Output(), "|", line)
			}}
			guest.CountInstructions = os.Getenv("PAGEMESH_GUEST_OPS") != ""
			check(t, guest.Run(t.Context()))
			if passed == 0 {
				t.Error("no test ran in the guest")
			}
			t.Logf("%d tests passed on Linux %s", passed, kernel.Release)
		})
	}
}

// job returns a script that runs the suite once for each version of NFS.
func job(spread bool) string {
	versions := cmp.Or(os.Getenv("PAGEMESH_GUEST_NFS"), string(guestlab.V3+" "+guestlab.V42))
	return fmt.Sprintf(`status=0
		for version in %s; do
			/lab/bin/suite -test.v -test.run=%s -test.skip=^TestChild -nfs=$version -spread=%t -plain=%t -seed=%s -operations=%s || status=1
		done
		exit $status`, versions, quote(os.Getenv("PAGEMESH_GUEST_RUN")), spread, plain, quote(cmp.Or(os.Getenv("PAGEMESH_GUEST_SEED"), "1")),
		quote(cmp.Or(os.Getenv("PAGEMESH_GUEST_OPS"), "0")))
}

func quote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }

// findKernels returns Debian 12's two kernels, or elsewhere what the distribution has.
func findKernels(t *testing.T) []guestvm.Kernel {
	t.Helper()
	var kernels []guestvm.Kernel
	var missing error
	for _, metaPackage := range []string{"linux-image-amd64", "linux-image-6.12-amd64"} {
		kernel, err := guestvm.FindKernel(t.Context(), metaPackage)
		if err != nil {
			missing = errors.Join(missing, err)
		} else if !slices.Contains(kernels, kernel) {
			kernels = append(kernels, kernel)
		}
	}
	switch {
	case len(kernels) == 0:
		lack(t, "a Debian kernel (has apt-get update run?): "+missing.Error())
	case missing != nil && os.Getenv("CI") == "true":
		t.Fatal("the guest lab needs both kernels:", missing)
	case missing != nil:
		t.Logf("testing on %s alone: %v", kernels[0].Release, missing)
	}
	return kernels
}

func requireTools(t *testing.T) {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		lack(t, "an amd64 host, whose programs the guest runs")
	}
	tools := guestvm.Tools()
	for _, library := range mpiLibraries {
		tools = append(tools, "mpicc."+library, "mpiexec."+library)
	}
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			lack(t, tool)
		}
	}
}

// lack skips the test for want of something, except in CI, where nothing may be missing.
func lack(t *testing.T, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal("the guest lab needs", what)
	}
	t.Skip("the guest lab needs", what)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
