//go:build guest

package suite_test

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// The libraries lock a file only where statfs says NFS. Through pagemesh they
// take the path that they have for a local disk.
func TestMPIRanksShareANewFile(t *testing.T) {
	// Each names its transport, since looking for others is slow under emulation.
	const openMPI = "mpiexec.openmpi --oversubscribe --bind-to none --mca plm isolated --mca oob_tcp_if_include lo " +
		"--mca pml ob1 --mca btl self,vader --mca osc sm --mca mpi_yield_when_idle 1 "
	for _, library := range []struct {
		name, launcher, program string
		settings                []setting
	}{
		// Ranks on different hosts would keep their shared file pointer in a locked file.
		{"OpenMPI", openMPI + "--mca io ompio --mca sharedfp lockedfile", "records.openmpi", []setting{oldV3, newV42}},
		{"MPICH", "UCX_TLS=self,posix mpiexec.mpich -launcher fork -iface lo", "records.mpich", []setting{oldV42, newV3}},
	} {
		t.Run(library.name, func(t *testing.T) {
			heavy(t, library.settings...)
			play(t, covered, func(s *scene) {
				ways := []string{"independent", "collective", "strided"}
				ctx, cancel := context.WithTimeout(s.Context(), 2*poll.Patience)
				defer cancel()
				// Waiting ranks spin, and would starve the agents that they wait for.
				out, err := alice.Run(ctx, "/", "nice", slices.Concat(
					[]string{"-n", "19", "env", "HWLOC_PLUGINS_PATH=/none"}, strings.Fields(library.launcher),
					[]string{"-n", "3", "/lab/bin/" + library.program, strings.Join(ways, ","), s.a(""), s.b(""), s.c("")})...)
				if err != nil {
					s.Errorf("%v:\n%s", err, out)
				}
				for _, way := range ways {
					if err := holds(s.server(way), lastRecords(len(s.cluster))); err != nil {
						s.Error(err)
					}
				}
			})
		})
	}
}

// lastRecords returns what ../mpi/records.c writes in its last round.
func lastRecords(ranks int) (data []byte) {
	const recordSize, growth, rounds = 137, 10, 3
	for i := range ranks * growth * rounds {
		data = append(data, bytes.Repeat([]byte{byte('A' + (i+7*(rounds-1))%26)}, recordSize)...)
	}
	return data
}
