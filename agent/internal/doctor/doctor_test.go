package doctor

import (
	"strings"
	"testing"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
)

func TestKernels(t *testing.T) {
	for release, want := range map[string]Verdict{"4.18.0-553.el8": Failure, "5.10.0": Warning, "5.14.0-427.el9": OK, "6.1.0": OK, "": Failure} {
		if got := judgeKernel(release); got.Verdict != want {
			t.Errorf("%q: %+v", release, got)
		}
	}
}

func TestClusterNamesTheNodeAtFault(t *testing.T) {
	now := time.Now()
	home := control.Mount{At: "/home", Export: "nfs:/home"}
	answer := func(clock time.Duration, mounts ...control.Mount) control.Reply {
		return control.Reply{Status: &control.Status{Time: now.Add(clock), Mounts: mounts}}
	}
	for name, c := range map[string]struct {
		reply  control.Reply
		faulty string
	}{
		"all is well":              {answer(0, home), ""},
		"a slow answer":            {answer(3*time.Second, home), ""},
		"another tree":             {answer(0, control.Mount{At: "/data", Export: "nfs:/data"}), ""},
		"silent":                   {control.Reply{Error: "silent"}, "reachability"},
		"behind":                   {answer(-2*time.Second, home), "clocks"},
		"ahead":                    {answer(5*time.Second, home), "clocks"},
		"another name at the path": {answer(0, control.Mount{At: "/home", Export: "home"}), "exports"},
		"the server by address":    {answer(0, control.Mount{At: "/mnt", Export: "10.0.0.1:/home"}), "exports"},
	} {
		replies := []control.NodeReply{{Name: "n7", Asked: now, Answered: now.Add(3 * time.Second), Reply: c.reply}}
		for _, f := range Cluster(&control.Status{Mounts: []control.Mount{home}}, replies) {
			if bad := f.Check == c.faulty; bad != (f.Verdict != OK) || bad && (f.Cure == "" || !strings.Contains(f.Detail, "n7")) {
				t.Errorf("%s: %+v", name, f)
			}
		}
	}
}
