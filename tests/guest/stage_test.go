package guest_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/guestvm"
)

// mpiLibraries are the endings that Debian gives to each library's commands.
var mpiLibraries = []string{"openmpi", "mpich"}

// makeStage gathers the scripts and programs that the guest finds in /lab.
func makeStage(t *testing.T, cache guestvm.Cache) string {
	t.Helper()
	stage := t.TempDir()
	bin := filepath.Join(stage, "bin")
	nfsPrograms, err := cache.NFSPrograms(t.Context())
	check(t, err)
	check(t, os.CopyFS(bin, os.DirFS(nfsPrograms)))
	for _, scripts := range []string{"boot", "provision"} {
		check(t, os.CopyFS(filepath.Join(stage, scripts), os.DirFS(scripts)))
	}

	provide(t, bin+"/suite", "PAGEMESH_GUEST_SUITE", "./suite", "test", "-c", "-tags=guest")
	for _, library := range mpiLibraries {
		run(t, exec.CommandContext(t.Context(), "mpicc."+library, "-Wall", "-o", bin+"/records."+library, "mpi/records.c"))
	}
	if !plain {
		const product = "../../tools/pagemesh"
		provide(t, bin+"/pagemesh", "PAGEMESH_BIN", product, "build")
		provide(t, bin+"/pagemesh-noversion", "PAGEMESH_BIN_NOVERSION", product, "build", "-tags=fault_noversion")
	}
	return stage
}

// provide copies to path the program that a variable names, or else builds it there.
func provide(t *testing.T, path, variable, pkg string, goArgs ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", append(goArgs, "-ldflags=-s -w", "-o", path, pkg)...)
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0")
	if prebuilt := os.Getenv(variable); prebuilt != "" {
		cmd = exec.CommandContext(t.Context(), "install", prebuilt, path)
	}
	run(t, cmd)
}

func run(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
}
