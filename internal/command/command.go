// Package command is the table of the commands. The command line, its help and the reference follow from it,
// and so do the worker's checks of who may ask what, and of what one node takes from another.
//
// A command's behaviour has two halves, because it runs in two processes. The worker does the work, and package
// cli prints the result. Each half names its entry, in the file that holds the behaviour.
package command

import (
	"encoding/json"
	"time"

	"github.com/spf13/pflag"

	"github.com/pagemesh/pagemesh"
)

const (
	// NodeTimeout covers a worker's start on a slow machine.
	NodeTimeout = 20 * time.Second
	// ClusterTimeout covers the silence of all members of a large cluster.
	ClusterTimeout = 3 * time.Minute
)

// Who says who may have the agent carry out a command. Whoever holds the cluster's key counts as root.
type Who int

// Root is first, so that it applies to an entry that does not say.
const (
	Root Who = iota
	Anyone
)

// Entry defines a command.
type Entry struct {
	// Name is what is typed, as in "tune set". A subcommand follows its parent in the table, and has its parent's flags.
	Name    string
	Aliases []string
	// Args names the arguments. One in brackets may be left out, and one that ends in dots may be repeated.
	// The shell completes NODE, DIR, NAME and MODE with the members, mounts, settings and modes, and others with files.
	Args string
	// Usage follows the name in the help, if that is not Args.
	Usage string
	// Group is the heading under which the help lists a command that has no parent.
	Group                string
	Short, Long, Example string

	// RunDir and JSON give it --run-dir and --json.
	RunDir, JSON bool
	// Cluster and Nodes are the help of --cluster and --nodes, if it has them.
	Cluster, Nodes string
	// Timeout bounds the command, unless it is 0.
	Timeout time.Duration

	Who Who
	// Remote says that a worker passes it on to other nodes, and takes it from them.
	Remote bool
	// AsksNodes says that its own work calls other nodes. A user has one such request in progress at a time.
	AsksNodes bool
	// Changes says that it is finished even if its caller leaves, so that it does not reach some nodes only.
	Changes bool
}

// Typed is an entry with an input and a result. Between processes and nodes both travel as JSON,
// and perhaps to another release. So add fields to them, but change the meaning of none.
type Typed[In, Out any] struct {
	*Entry
	// Flags declares the command's own flags, which fill the input, and sets its defaults. It may be nil.
	Flags func(*pflag.FlagSet, *In)
}

// Request asks the worker to carry out a Typed command: here, or on all members, or on the named ones.
type Request struct {
	Name    string
	Input   json.RawMessage
	Cluster bool
	Nodes   []pagemesh.NodeName
}

// All has the commands that can be typed, in the order of the table.
var All []*Entry

func add(e Entry) *Entry {
	All = append(All, &e)
	return &e
}

func typed[In, Out any](e Entry, flags func(*pflag.FlagSet, *In)) Typed[In, Out] {
	return Typed[In, Out]{add(e), flags}
}
