package tests

import (
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

const exitFailed, exitUsage = 1, 2

// refused checks that a command prints one line with all the words, exits with the code, and leaves nothing mounted.
func (c cluster) refused(cmd *exec.Cmd, code int, words ...string) {
	c.t.Helper()
	n := c.Nodes[0]
	j := c.start(n, cmd)
	var exit *exec.ExitError
	if err := j.Wait(); !errors.As(err, &exit) {
		c.t.Fatalf("it was not refused (%v): %s", err, j.output())
	}
	line := j.output()
	c.t.Log(strings.TrimSpace(line))
	must(c.t, errors.Join(
		is("exit code", exit.ExitCode(), code),
		is("lines", strings.Count(line, "\n"), 1),
		is("a word that the line lacks", missingWord(line, words), ""),
		mounts(n.Agent.At, 0),
		mounts(n.Origin, 1),
		is("processes left", len(n.Processes()), 0),
	))
}

func TestBadInputIsRefused(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n := c.Nodes[0]
	agent := func(flags ...string) *exec.Cmd { return c.pagemesh(append(n.Agent.Args(), flags...)...) }
	made := func(name, text string, mode os.FileMode) string {
		path := filepath.Join(c.Dir, name)
		replace(t, path, text, mode)
		return path
	}
	missing, empty := filepath.Join(c.Dir, "missing"), filepath.Join(c.Dir, "empty")
	must(t, os.Mkdir(empty, 0o755))
	key := readText(t, n.Agent.KeyFile)
	short, readable := made("short", "c2hvcnQ=\n", 0o600), made("readable", key, 0o640)
	covered := filepath.Join(empty, "key")
	nobodysKey := made("nobodys", key, 0o600)
	must(t, os.Chown(nobodysKey, nobody, nobody))
	withoutDevices := exec.Command("unshare", append([]string{"--mount", "sh", "-ec",
		`mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3; exec "$@"`, "sh", n.Agent.Binary}, n.Agent.Args()...)...)

	for _, bad := range []struct {
		name  string
		cmd   *exec.Cmd
		code  int
		words []string // the cause, and the cure
	}{
		{"no key file", c.pagemesh("agent", "--mount", n.Origin), exitUsage, []string{"key-file", "keygen"}},
		{"a missing key file", agent("--key-file", missing), exitUsage, []string{missing, "keygen"}},
		{"a short key file", agent("--key-file", short), exitUsage, []string{short, "keygen"}},
		{"a key file that others can read", agent("--key-file", readable), exitUsage, []string{readable, "chmod"}},
		{"no mount", c.pagemesh("agent", "--key-file", n.Agent.KeyFile), exitUsage, []string{"--mount"}},
		{"an origin that is not there", agent("--mount", missing+",export=x"), exitFailed, []string{missing, "mount"}},
		{"an origin whose NFS mount is not there yet", agent("--mount", empty), exitFailed, []string{empty, "mount", "export="}},
		{"an unknown mount option", agent("--mount", empty+",colour=red"), exitUsage, []string{"colour"}},
		{"an unknown flag", agent("--colour"), exitUsage, []string{"--colour"}},
		{"an unknown command", c.pagemesh("colour"), exitUsage, []string{"colour"}},
		{"an unknown lane", agent("--bulk", "pigeon"), exitUsage, []string{"pigeon", "quic"}},
		{"a missing config file", agent("--config", missing), exitUsage, []string{missing}},
		{"a config file that is not TOML", agent("--config", made("broken.toml", "[[", 0o644)), exitUsage, []string{"broken.toml"}},
		{"an unknown config key", agent("--config", made("typo.toml", "key-flie = 'x'", 0o644)), exitUsage, []string{"key-flie", "key-file"}},
		{"no root", asUser(agent("--key-file", nobodysKey), nobody), exitFailed, []string{"root"}},
		{"no FUSE device", withoutDevices, exitFailed, []string{"/dev/fuse", "modprobe"}},
		{"status without an agent", c.pagemesh("status", "--run-dir", missing), exitFailed, []string{missing, "agent"}},
		{"restart without an agent", c.pagemesh("restart", "--run-dir", missing), exitFailed, []string{missing, "agent"}},
	} {
		c.run(bad.name, func(t *testing.T, c cluster) {
			c.refused(bad.cmd, bad.code, bad.words...)
			must(t, mounts(empty, 0))
		})
	}

	c.run("a key file under a covered path", func(t *testing.T, c cluster) {
		replace(t, covered, key, 0o600)
		c.refused(agent("--key-file", covered, "--mount", empty+",export=x"), exitUsage, covered)
		must(t, mounts(empty, 0))
	})

	for _, taken := range []struct{ protocol, port string }{{"tcp", "7475"}, {"udp", "7475"}, {"udp", "7476"}} {
		c.run("a port in use: "+taken.protocol+" "+taken.port, func(t *testing.T, c cluster) {
			var socket io.Closer
			must(t, n.Do(func() (err error) {
				if taken.protocol == "tcp" {
					socket, err = net.Listen("tcp", ":"+taken.port)
				} else {
					socket, err = net.ListenPacket("udp", ":"+taken.port)
				}
				return err
			}))
			defer socket.Close()
			c.refused(agent(), exitFailed, taken.port, "in use", "--listen")
		})
	}
}

func TestSecondAgentLeavesTheFirstAlone(t *testing.T) {
	c := newCluster(t, 1)
	n := c.Nodes[0]
	worker := c.status(n).PID
	second := c.start(n, c.pagemesh(append(n.Agent.Args(), "--listen", n.Addr.String()+":7500")...))
	if err := second.Wait(); err == nil || !second.Exited() {
		t.Fatalf("a second agent in the same run directory was not refused (%v): %s", err, second.output())
	}
	must(t, errors.Join(is("the worker", c.status(n).PID, worker), mounts(n.Agent.At, 1)))
	c.read(c.put(mb), n)
}
