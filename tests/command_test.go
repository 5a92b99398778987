package tests

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// pagemesh returns a command for the lab's binary.
func (c cluster) pagemesh(args ...string) *exec.Cmd {
	return exec.Command(filepath.Join(c.Dir, "pagemesh"), args...)
}

// ask runs a command against a node's agent, as root, and returns its output.
func (c cluster) ask(n *lab.Node, args ...string) string {
	c.t.Helper()
	return c.start(n, c.command(n, args...)).succeed(c.t)
}

func (c cluster) command(n *lab.Node, args ...string) *exec.Cmd {
	return c.pagemesh(append(args, "--run-dir", n.Agent.RunDir)...)
}

// askJSON is ask with --json.
func askJSON[T any](c cluster, n *lab.Node, args ...string) (value T) {
	c.t.Helper()
	must(c.t, json.Unmarshal([]byte(c.ask(n, append(args, "--json")...)), &value))
	return value
}

// fails checks that a command exits with 1 and prints the words, and returns its output.
func (c cluster) fails(n *lab.Node, cmd *exec.Cmd, words ...string) string {
	c.t.Helper()
	j := c.start(n, cmd)
	if exit, ok := errors.AsType[*exec.ExitError](j.Wait()); !ok || exit.ExitCode() != exitFailed {
		c.t.Fatalf("%s should exit with 1 (%v): %s", cmd, exit, j.output())
	}
	must(c.t, says(j.output(), words...))
	return j.output()
}

func says(text string, words ...string) error {
	if word := missingWord(text, words); word != "" {
		return fmt.Errorf("%q is missing from:\n%s", word, text)
	}
	return nil
}

// newKey makes a key file, and returns its path.
func (c cluster) newKey() string {
	c.t.Helper()
	path := filepath.Join(c.Dir, fmt.Sprintf("key-%d", lastSeed.Add(1)))
	c.start(c.Nodes[0], c.pagemesh("keygen", path)).succeed(c.t)
	return path
}

func TestKeygen(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	path := c.newKey()
	text := readText(t, path)
	key, err := base64.StdEncoding.DecodeString(text)
	must(t, errors.Join(err, atLeast("bytes of key", int64(len(key)), 32), is("mode", stat(t, path).Mode&0o777, 0o600)))
	if text == readText(t, c.newKey()) {
		t.Error("two keys are the same")
	}
	if c.start(c.Nodes[0], c.pagemesh("keygen", path)).Wait() == nil {
		t.Error("keygen accepted a file that exists")
	}
	must(t, is("the key", readText(t, path), text))
}

func TestStatus(t *testing.T) {
	c := newCluster(t, 2)
	holder, reader := c.Nodes[0], c.Nodes[1]
	f := c.put(32 * block)
	c.pin(f, holder)
	c.pin(f, reader)

	c.run("every field of the contract is there", func(t *testing.T, c cluster) {
		output := c.start(reader, c.pagemesh("status", "--json", "--run-dir", reader.Agent.RunDir)).succeed(t)
		for _, path := range strings.Fields(`name pid probes members resident_bytes bytes.origin bytes.peer bytes.disk
			bytes.served forwards.total forwards.wrong discards.batches discards.blocks`) {
			value := json.RawMessage(output)
			for key := range strings.SplitSeq(path, ".") {
				var object map[string]json.RawMessage
				must(t, json.Unmarshal(value, &object))
				value = object[key]
				if value == nil {
					t.Fatalf("%s is missing from %s", path, output)
				}
			}
		}
	})

	c.run("the figures are true", func(t *testing.T, c cluster) {
		nearly := func(what string, got int64) error { return within(what, got, f.Size*19/20, f.Size*21/20) }
		h, r := c.status(holder), c.status(reader)
		must(t, errors.Join(
			is("name", r.Name, reader.Name),
			is("the worker's parent", procStatus(t, r.PID, "PPid"), int64(reader.Agent.Supervisor.PID())),
			is("mounts", len(r.Mounts), 1),
			nearly("the holder's bytes from the origin", h.Bytes.Origin),
			nearly("the holder's bytes served", h.Bytes.Served),
			nearly("the reader's bytes from peers", r.Bytes.Peer),
			is("the reader's resident bytes", r.ResidentBytes, f.Size),
			atLeast("forwards", r.Forwards.Total, 1),
			is("wrong forwards", r.Forwards.Wrong, 0),
		))
		m := r.Mounts[0]
		must(t, errors.Join(is("origin", m.Origin, reader.Origin), is("at", m.At, reader.Agent.At), is("export", m.Export, lab.ExportID)))
	})

	c.run("people get a row a member", func(t *testing.T, c cluster) {
		output := c.start(reader, c.pagemesh("status", "--run-dir", reader.Agent.RunDir)).succeed(t)
		must(t, is("missing from "+output, missingWord(output, []string{holder.Name, holder.Addr.String(), "alive"}), ""))
	})
}

// writeConfig writes the file that stands for a node's usual flags, and returns its path.
func (c cluster) writeConfig(n *lab.Node, extra string) string {
	c.t.Helper()
	path, a := filepath.Join(n.Dir, "pagemesh.toml"), n.Agent
	replace(c.t, path, fmt.Sprintf(`name = %q
key-file = %q
run-dir = %q
join = [%q]
settle = %q
%s

[[mount]]
origin = %q
at = %q
export = %q
`, n.Name, a.KeyFile, a.RunDir, a.Join[0], settle, extra, n.Origin, a.At, lab.ExportID), 0o644)
	return path
}

func TestConfigFile(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	first, second := c.Nodes[0], c.Nodes[1]
	must(t, first.Agent.StartWith("agent", "--config", c.writeConfig(first, "")))
	must(t, second.Agent.StartWith("agent", "--config", c.writeConfig(second, ""), "--name", "flag-wins"))
	c.await(first, func(s lab.Status) error { return is("members", strings.Join(s.Alive(), " "), "flag-wins n1") })
	c.awaitSharing(first, second)
}

func TestTwoMountsAreKeptApart(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	f := c.put(mb)
	// Each node's local directory is an export of its own, with a file of the same name.
	local := map[*lab.Node]file{}
	for _, n := range c.Nodes {
		local[n] = file{filepath.Join(c.addLocalMount(n), f.name), newFile(mb).Content}
		must(t, local[n].Write(local[n].name))
	}
	must(t, lab.StartAgents(c.Nodes))
	for _, n := range c.Nodes {
		c.read(f, n)
		must(t, errors.Join(mounts(filepath.Dir(local[n].name), 1), local[n].Verify(local[n].name)))
	}
}

// addLocalMount has the node's agent cover a new local directory too, and returns it.
func (c cluster) addLocalMount(n *lab.Node) string {
	c.t.Helper()
	dir := filepath.Join(n.Dir, "local")
	must(c.t, os.Mkdir(dir, 0o755))
	n.Agent.Flags = append(n.Agent.Flags, "--mount", dir+",export=local-"+n.Name)
	return dir
}
