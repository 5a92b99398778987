// Package child starts, watches and stops the processes of a lab.
package child

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
)

const roleVariable = "PAGEMESH_LAB_ROLE"

// roles is filled while packages are initialised, and only read afterwards.
var roles = map[string]func(argument string) error{}

// A Role is a function that runs in a process of its own: a fresh copy of this
// program. Its argument travels as JSON.
type Role[Argument any] struct{ name string }

// NewRole declares a role. Call it from a package-level variable's initialiser.
func NewRole[Argument any](name string, run func(Argument) error) Role[Argument] {
	roles[name] = func(text string) error {
		var argument Argument
		if err := json.Unmarshal([]byte(text), &argument); err != nil {
			return err
		}
		return run(argument)
	}
	return Role[Argument]{name}
}

// Command returns the command that plays the role.
func (r Role[Argument]) Command(argument Argument) *exec.Cmd {
	text, err := json.Marshal(argument)
	cmd := exec.Command("/proc/self/exe", string(text))
	cmd.Args[0], cmd.Env, cmd.Err = r.name, append(os.Environ(), roleVariable+"="+r.name), err
	return cmd
}

// PlayRole returns at once, unless this process was started for a role: then it plays it and exits.
func PlayRole() {
	name := os.Getenv(roleVariable)
	if name == "" {
		return
	}
	os.Unsetenv(roleVariable)
	if err := roles[name](os.Args[1]); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
	os.Exit(0)
}
