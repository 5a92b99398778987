// Package exerciser makes seeded random calls on a few files from several nodes
// and users, in the manner of fsx, and checks each result against a model of
// what NFS and the consistency modes promise.
//
// The model keeps a file's latest bytes, and its recent changes. A change is
// published when its writer has closed, synced or unlocked. An open file must
// show its own node's changes, and those that were published before it was last
// revalidated. Of any other change it may show either side, byte by byte, but
// never a byte that was not there.
//
// Calls whose outcome NFS leaves open, such as two nodes' unsent writes to one
// byte, are not made.
package exerciser

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// A Mode is a consistency mode, as pagemesh policy set spells it.
type Mode string

// The modes. The lease is short, so that a run sees many end.
const (
	CloseToOpen Mode = "close-to-open"
	Strict      Mode = "strict"
	Lease       Mode = "lease:3s"
	Immutable   Mode = "immutable"

	leaseTerm = 3 * time.Second
)

// A Node is one client's way to the directory.
type Node struct {
	Name, Dir string
	// Covered is true if an agent serves Dir. Such a node keeps the plan's mode,
	// sends only the bytes that were written, and revalidates at fsync.
	Covered bool
}

// A Plan describes one run.
type Plan struct {
	Round
	// Server is the directory on the server's own disk.
	Server string
	Nodes  []Node
	// ServerLocks is false where locks are local to a node.
	ServerLocks bool
	// FUSEOrigins is true where the NFS client is the lab's own. Its kernel ends even a direct read at the size that it last saw.
	FUSEOrigins bool
	// Kills allows EIO from an append, a create or a change of names.
	Kills bool
	// Refresh is the command that renews an immutable tree. It gets a path on the first node.
	Refresh []string
}

// A Tally counts calls by their kind.
type Tally struct {
	Calls map[string]int
	// Exact counts the reads for which the model allowed only one result.
	Exact int
	// InDoubt counts the calls that failed as Plan.Kills allows.
	InDoubt int
}

// Total returns the number of calls.
func (t Tally) Total() (total int) {
	for _, n := range t.Calls {
		total += n
	}
	return total
}

func (t Tally) String() string {
	var kinds []string
	for _, kind := range slices.Sorted(maps.Keys(t.Calls)) {
		kinds = append(kinds, fmt.Sprint(t.Calls[kind], " ", kind))
	}
	return fmt.Sprintf("%d operations (%s); %d reads had only one right result; %d calls in doubt", t.Total(), strings.Join(kinds, ", "), t.Exact, t.InDoubt)
}

// A Round is what a plan does, in any lab.
type Round struct {
	Mode Mode
	// Seed fixes the choices, but for those that depend on when a lease ends or a worker dies.
	Seed uint64
	// Operations is how many calls to make, at least.
	Operations int
}

// Rounds spreads operations over the modes, in runs that are short enough to
// repeat. All of a cycle of modes have one seed, and the next cycle the next.
func Rounds(operations, longestCycle int, seed uint64) (rounds []Round) {
	cycles := (operations + longestCycle - 1) / longestCycle
	for cycle := range uint64(cycles) {
		// Strict has the least state to get wrong, and the dearest calls.
		tenth := (operations + 10*cycles - 1) / (10 * cycles)
		rounds = append(rounds, Round{CloseToOpen, seed + cycle, 4 * tenth},
			Round{Strict, seed + cycle, tenth}, Round{Lease, seed + cycle, 3 * tenth}, Round{Immutable, seed + cycle, 2 * tenth})
	}
	return rounds
}

// Name names the round as a subtest.
func (r Round) Name() string { return fmt.Sprint(r.Mode, ",seed", r.Seed) }
