package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/content"
)

// seeds is how many nodes the others are told to join.
const seeds = 3

// Configure makes a cluster key, and sets every agent to run a binary with it and the flags.
func (l *Lab) Configure(binary string, flags ...string) error {
	keyFile := filepath.Join(l.Dir, "key")
	if output, err := exec.Command(binary, "keygen", keyFile).CombinedOutput(); err != nil {
		return fmt.Errorf("%s keygen: %w: %s", binary, err, output)
	}
	var join []string
	for _, n := range l.Nodes[:min(seeds, len(l.Nodes))] {
		join = append(join, n.Addr.String())
	}
	for _, n := range l.Nodes {
		n.Agent.Binary, n.Agent.KeyFile, n.Agent.Join, n.Agent.Flags = binary, keyFile, slices.Clone(join), slices.Clone(flags)
	}
	return nil
}

// StartAgents starts the nodes' agents, and returns once they are one cluster.
func StartAgents(nodes []*Node) error {
	// With one seed up first, nobody has to wait for a second try at joining.
	for _, wave := range [][]*Node{nodes[:1], nodes[1:]} {
		if err := Each(wave, func(n *Node) error { return n.Agent.Start() }); err != nil {
			return err
		}
	}
	return AwaitCluster(nodes)
}

// StopAgents stops every agent that runs.
func (l *Lab) StopAgents() error {
	return Each(l.Nodes, func(n *Node) error { return n.Agent.Stop() })
}

// AwaitCluster returns once each of the nodes sees all of them alive, and no other.
func AwaitCluster(nodes []*Node) error {
	var want []string
	for _, n := range nodes {
		want = append(want, n.Name)
	}
	slices.Sort(want)
	return Each(nodes, func(n *Node) error {
		_, err := n.Agent.Await(func(s Status) error {
			if !slices.Equal(s.Alive(), want) {
				return fmt.Errorf("the living members are %v, not %v", s.Alive(), want)
			}
			return nil
		})
		return err
	})
}

// Path returns where one of the export's files is on the server.
func (l *Lab) Path(name string) string { return filepath.Join(l.Server.Dir, name) }

// Put writes a file on the server.
func (l *Lab) Put(name string, c content.Content) error { return c.Write(l.Path(name)) }

// Settle waits until a file's last change is older than the agents' --settle, so that they may share it.
func (l *Lab) Settle(name string, settle time.Duration) error {
	info, err := os.Stat(l.Path(name))
	if err != nil {
		return err
	}
	const margin = 20 * time.Millisecond
	changed := time.Unix(info.Sys().(*syscall.Stat_t).Ctim.Unix())
	time.Sleep(time.Until(changed.Add(settle + margin)))
	return nil
}
