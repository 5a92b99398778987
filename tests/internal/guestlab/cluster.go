package guestlab

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"time"
)

// Settle is the agents' --settle: short, so that tests need not wait long for sharing.
const Settle = 500 * time.Millisecond

// nextPort keeps clusters that share hosts apart.
var nextPort = 7000

// Cluster is a group of nodes on different hosts.
type Cluster []*Node

// MountCluster mounts the export once for each version given, on hosts 1, 2 and so on.
func MountCluster(versions ...Version) (Cluster, error) {
	var c Cluster
	for i, version := range versions {
		node, err := Mount(Host(i+1), version)
		if err != nil {
			return nil, errors.Join(err, c.Close())
		}
		c = append(c, node)
	}
	return c, nil
}

// Cover starts an agent over each node's mount, and waits until all know each other.
func (c Cluster) Cover(build Build, flags ...string) error {
	nextPort += 2
	key := filepath.Join(c[0].home, fmt.Sprint("key", nextPort))
	if err := run(exec.CommandContext(context.Background(), string(build), "keygen", key)); err != nil {
		return err
	}
	address := func(n *Node) string { return fmt.Sprintf("%s:%d", n.Host.address(), nextPort) }
	for _, n := range c {
		own := []string{"--key-file", key, "--listen", address(n), "--join", address(c[0]), "--settle", Settle.String()}
		if err := n.startAgent(build, append(own, flags...)...); err != nil {
			return err
		}
	}
	return c.AwaitMembers()
}

// AwaitMembers waits until every agent serves and sees all the others alive.
func (c Cluster) AwaitMembers() error {
	for _, n := range c {
		if err := n.Agent.awaitMembers(len(c)); err != nil {
			return fmt.Errorf("%v: %w", n.Host, err)
		}
	}
	return nil
}

// Close closes every node.
func (c Cluster) Close() error {
	var err error
	for _, n := range c {
		err = errors.Join(err, n.Close())
	}
	return err
}
