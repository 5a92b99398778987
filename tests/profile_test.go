package tests

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestProfile(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	absent := func(path string) error {
		_, err := os.Stat(path)
		return is(path+" is absent", errors.Is(err, os.ErrNotExist), true)
	}

	c.run("each kind is in the form that Go's tools read", func(t *testing.T, c cluster) {
		// A profile names the type of its samples.
		for kind, samples := range map[string]string{
			"cpu": "nanoseconds", "heap": "inuse_space", "allocs": "alloc_objects", "block": "contentions", "mutex": "contentions", "goroutine": "worker.Run",
		} {
			path := filepath.Join(n.Dir, kind)
			c.ask(n, "profile", kind, path, "--time", "10ms")
			zipped, err := gzip.NewReader(strings.NewReader(readText(t, path)))
			must(t, err)
			data, err := io.ReadAll(zipped)
			must(t, errors.Join(err, is(kind+" has "+samples, bytes.Contains(data, []byte(samples)), true), is("mode", stat(t, path).Mode&0o777, 0o600)))
		}
		must(t, says(c.ask(n, "profile", "trace", "-", "--time", "10ms")[:16], "go 1.", " trace"))
	})

	c.run("allocations are counted", func(t *testing.T, c cluster) {
		before, err := n.Agent.Mallocs()
		must(t, err)
		c.read(c.put(mb), n)
		after, err := n.Agent.Mallocs()
		must(t, errors.Join(err, atLeast("allocations before", before, 1), atLeast("allocations since", after-before, 1)))
	})

	c.run("a user is refused, and a file is not replaced", func(t *testing.T, c cluster) {
		c.fails(n, asUser(c.command(n, "profile", "goroutine", "-"), nobody), "only root")
		key := readText(t, n.Agent.KeyFile)
		c.fails(n, c.command(n, "profile", "heap", n.Agent.KeyFile), "exists")
		must(t, is("the key", readText(t, n.Agent.KeyFile), key))
	})

	c.run("one records at a time, until its caller goes", func(t *testing.T, c cluster) {
		long, second := filepath.Join(n.Dir, "long"), filepath.Join(n.Dir, "second")
		first := c.start(n, c.command(n, "profile", "cpu", long, "--time", "5m"))
		eventually(t, func() error {
			zipped, err := gzip.NewReader(strings.NewReader(c.ask(n, "profile", "goroutine", "-")))
			must(t, err)
			stacks, err := io.ReadAll(zipped)
			return errors.Join(err, is("it records", bytes.Contains(stacks, []byte("profile.Request.record")), true))
		})
		c.fails(n, c.command(n, "profile", "block", second), "another profile", "cpu")
		c.ask(n, "tune", "set", "read-ahead", "1MiB")
		must(t, first.Signal(syscall.SIGINT))
		must(t, errors.Join(is("the first has failed", first.Wait() != nil, true), absent(long), absent(second)))
		eventually(t, func() error { return c.start(n, c.command(n, "profile", "cpu", "-", "--time", "1ms")).Wait() })
	})
}
