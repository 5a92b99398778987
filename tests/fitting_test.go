package tests

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

const metricsAddress = "127.0.0.1:9475"

func scrape(n *lab.Node) (text string, err error) {
	err = n.Do(func() error {
		conn, err := net.Dial("tcp", metricsAddress)
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = io.WriteString(conn, "GET /metrics HTTP/1.0\r\n\r\n")
		reply, readErr := io.ReadAll(conn)
		text = string(reply)
		return errors.Join(err, readErr)
	})
	return text, err
}

func TestMetrics(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 2})
	holder, reader := c.Nodes[0], c.Nodes[1]
	reader.Agent.Flags = append(reader.Agent.Flags, "--metrics", metricsAddress)
	must(t, lab.StartAgents(c.Nodes))
	if _, err := scrape(holder); err == nil {
		t.Error("metrics are on without --metrics")
	}
	must(t, reader.Agent.Restart())
	c.awaitSharing(holder, reader)
	text, err := scrape(reader)
	must(t, errors.Join(err, says(text, fmt.Sprintf("\npagemesh_fetched_bytes_total{source=\"peer\"} %g\n", float64(c.status(reader).Bytes.Peer)), "\npagemesh_members 2\n")))

	// Each metric that the dashboard and the alerts use must be exported, with the label value that they select.
	uses := regexp.MustCompile(`(pagemesh_\w+)(?:\{[^}]*?(\w+="\w+"))?`)
	for _, name := range []string{"dashboard.json", "alerts.yaml"} {
		source := readText(t, "../packaging/monitoring/"+name)
		must(t, is(name+" is well formed", json.Valid([]byte(source)) || !strings.HasSuffix(name, ".json"), true))
		all := uses.FindAllStringSubmatch(strings.ReplaceAll(source, `\"`, `"`), -1)
		must(t, atLeast("metrics in "+name, int64(len(all)), 5))
		for _, use := range all {
			if !regexp.MustCompile(`(?m)^` + use[1] + `[{ ].*` + use[2]).MatchString(text) {
				t.Errorf("%s uses %s, which is not exported", name, use[0])
			}
		}
	}
}

func TestLogAsJSON(t *testing.T) {
	c := newCluster(t, 2, "--log-format", "json")
	n := c.Nodes[0]
	must(t, n.Agent.KillWorker())
	var messages string
	for line := range strings.Lines(n.Agent.Log()) {
		var record struct{ Msg string }
		must(t, json.Unmarshal([]byte(line), &record))
		messages += record.Msg + "\n"
	}
	must(t, says(messages, "serving", "a node joined", "the worker has died"))
}

func TestServiceManagerIsKeptInformed(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 1})
	n, path := c.Nodes[0], filepath.Join(c.Dir, "notify")
	socket, err := net.ListenPacket("unixgram", path)
	must(t, err)
	defer socket.Close()
	must(t, socket.SetDeadline(time.Now().Add(poll.Patience)))
	await := func(want string) {
		for message := make([]byte, 256); ; {
			length, _, err := socket.ReadFrom(message)
			must(t, err)
			if string(message[:length]) == want {
				return
			}
		}
	}
	n.Agent.Env = []string{"NOTIFY_SOCKET=" + path, "WATCHDOG_USEC=4000000"}
	must(t, n.Agent.Start())
	await("READY=1")
	await("WATCHDOG=1")

	// A worker that hangs is replaced, and its callers go on.
	f := c.put(mb)
	_, err = n.Agent.Freeze()
	must(t, err)
	c.read(f, n)
	c.awaitLog(n, "does not answer")
	must(t, n.Agent.Stop())
	await("STOPPING=1")
}

func TestClusterOverIPv6(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	for i, n := range c.Nodes {
		must(t, n.AddAddress(netip.MustParseAddr(fmt.Sprint("fd00::", i+1))))
		n.Agent.Join = []string{"fd00::1", "[fd00::2]:7475"}
	}
	c.Nodes[2].Agent.Flags = append(c.Nodes[2].Agent.Flags, "--listen", "[fd00::3]:9000")
	must(t, lab.StartAgents(c.Nodes))
	c.awaitSharing(c.Nodes...)
	must(t, says(c.ask(c.Nodes[0], "status"), "[fd00::1]:7475", "[fd00::2]:7475", "[fd00::3]:9000"))
}

func TestJoinTakesHostLists(t *testing.T) {
	c := newLab(t, lab.Options{Nodes: 3})
	list := filepath.Join(c.Dir, "hosts")
	replace(t, list, "\ufeff# seeds\r\n10.0.1.[1-2]\r\n", 0o644)
	c.Nodes[0].Agent.Join, c.Nodes[1].Agent.Join, c.Nodes[2].Agent.Join = nil, []string{"10.0.1.[1,3]"}, []string{"@" + list}
	must(t, lab.StartAgents(c.Nodes))
}

// make test-installs makes the trees.
func TestInstalledAgentsShareAFile(t *testing.T) {
	trees := os.Getenv("PAGEMESH_INSTALLS")
	if trees == "" {
		need(t, "the installed trees, which make test provides")
	}
	for tree, prefix := range map[string]string{"deb": "/usr", "clone": "/opt/pagemesh"} {
		t.Run(tree, func(t *testing.T) {
			c := newLab(t, lab.Options{Nodes: 2})
			root := filepath.Join(c.Dir, "root")
			must(t, exec.Command("cp", "-r", filepath.Join(trees, tree), root).Run())
			for _, name := range strings.Fields(`man/man1/pagemesh.1.gz man/man1/pagemesh-tune-set.1.gz bash-completion/completions/pagemesh
				zsh/site-functions/_pagemesh fish/vendor_completions.d/pagemesh.fish pagemesh/dashboard.json pagemesh/slurm-prolog.sh pagemesh/updatedb.sh doc/pagemesh/docs/operations.md`) {
				must(t, atLeast("the size of "+name, stat(t, root+prefix+"/share/"+name).Size, 100))
			}
			must(t, says(readText(t, root+prefix+"/lib/systemd/system/pagemesh.service"), "ExecStart="+prefix+"/bin/pagemesh agent"))
			for _, n := range c.Nodes {
				n.Agent.Binary = root + prefix + "/bin/pagemesh"
				n.Agent.Flags = append(n.Agent.Flags, "--config", root+"/etc/pagemesh/pagemesh.toml")
			}
			must(t, lab.StartAgents(c.Nodes))
			c.awaitSharing(c.Nodes...)
		})
	}
}
