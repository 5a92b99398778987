package link

import (
	"cmp"
	"context"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

// Role is what a process of the agent does, if it is not the supervisor.
type Role string

// RoleVariable is the environment variable that holds a process's Role.
const RoleVariable = "PAGEMESH_ROLE"

// The roles.
const (
	Worker Role = "worker"
	Job    Role = "job"
	Mover  Role = "mover"
	// Lookups is the process that looks up paths. Its value is the one that earlier releases start it by.
	Lookups Role = "revisitor"
	// Checker reads the agent's command line and config, and prints a Plan.
	Checker Role = "checker"
)

// Environment returns this process's, with the role.
func (r Role) Environment() []string {
	const prefix = RoleVariable + "="
	return append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, prefix) }), prefix+string(r))
}

// Child is a process of this binary that takes messages on its standard input, and answers on its standard output.
// It holds no /dev/fuse, so it may wait for a worker: a process that did both could never end if the worker died.
type Child struct {
	*exec.Cmd
	*cbor.Encoder
	*cbor.Decoder
	// Output is what the Decoder reads. Closing it ends a wait for an answer.
	Output io.Closer
}

// Start starts a child with this role, which ps shows by the given name. It is killed when ctx ends.
func (r Role) Start(ctx context.Context, name string, files ...*os.File) (Child, error) {
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args, cmd.Env, cmd.Dir, cmd.Stderr, cmd.ExtraFiles = []string{name}, r.Environment(), "/", os.Stderr, files
	input, err1 := cmd.StdinPipe()
	output, err2 := cmd.StdoutPipe()
	return Child{cmd, cbor.NewEncoder(input), Decoder.NewDecoder(output), output}, cmp.Or(err1, err2, cmd.Start())
}
