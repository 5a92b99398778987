package doctor

import (
	"fmt"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
)

// maxNamed bounds the nodes that one finding names.
const maxNamed = 8

// Agent checks a running agent. seeds is the number of nodes that its config says to join.
func Agent(s *control.Status, seeds int) []Finding {
	findings := []Finding{{"agent", OK, fmt.Sprintf("%s runs version %s, with %d members", s.Name, s.Version, len(s.Members)), ""}}
	switch {
	case len(s.Members) == 0:
		findings[0] = Finding{"agent", Failure, "it serves alone, because it cannot bind its ports", "free the ports; its log names them"}
	case len(s.Members) == 1 && seeds > 0:
		findings[0] = Finding{"agent", Warning, "it has found no other node",
			"check that they run, that they have the same key, and that the gossip port is open for TCP and UDP"}
	}
	if s.Probes != control.ProbesAttached {
		findings = append(findings, Finding{"probes", Warning, s.Probes, "cure what the BTF check names, then run pagemesh restart"})
	}
	for _, m := range s.Mounts {
		if m.Unshared != "" {
			findings = append(findings, Unshared(m.Origin, m.Unshared))
		}
	}
	for _, m := range s.Members {
		if m.Avoided == "corrupt" {
			findings = append(findings, Finding{"peers", Failure, fmt.Sprintf("%s has sent corrupt data", m.Name), "test its memory, and restart its agent"})
		}
	}
	return findings
}

// Unshared is the finding for an origin that is served without peers and disk.
func Unshared(origin, why string) Finding {
	return Finding{"sharing", Warning, fmt.Sprintf("%q is served without peers and disk: %s", origin, why), "cover an NFS 3, 4.1 or 4.2 mount of a writable file system instead"}
}

// Cluster compares the members' replies with this node's status.
func Cluster(own *control.Status, replies []control.NodeReply) []Finding {
	var unreachable, skewed, differing []string
	for _, r := range replies {
		if r.Status == nil {
			unreachable = append(unreachable, fmt.Sprintf("%s (%s)", r.Name, r.Error))
			continue
		}
		// A clock counts as off only by what the time of the call cannot explain.
		if ahead, behind := r.Status.Time.Sub(r.Answered), r.Asked.Sub(r.Status.Time); max(ahead, behind) > maxSkew {
			skewed = append(skewed, fmt.Sprintf("%s by %v", r.Name, max(ahead, behind).Round(10*time.Millisecond)))
		}
		for _, ours := range own.Mounts {
			if theirs, differs := otherExport(ours, r.Status.Mounts); differs {
				differing = append(differing, fmt.Sprintf("%s calls %q %q, not %q", r.Name, ours.At, theirs.Export, ours.Export))
			}
		}
	}
	return []Finding{
		judge("reachability", unreachable, Finding{Verdict: Failure, Detail: "no answer over QUIC from ", Cure: "open UDP to the port above their gossip port (7476 by default)"},
			fmt.Sprintf("all %d members answer over QUIC", len(replies))),
		judge("clocks", skewed, Finding{Verdict: Warning, Detail: "off from this node's: ", Cure: "run NTP on the nodes and on the server"},
			fmt.Sprintf("all that answer are within %v of this node's", maxSkew)),
		judge("exports", differing, Finding{Verdict: Warning, Detail: "these nodes share no pages with this one: ", Cure: "if it is one tree, give it the same export= on every node"},
			"no node has another name for one of this node's mounts"),
	}
}

// maxSkew is half the default of --settle.
const maxSkew = time.Second

// otherExport finds a mount that looks like ours, on a node that has none of our export's name.
func otherExport(ours control.Mount, all []control.Mount) (alike control.Mount, found bool) {
	_, ourPath, onNFS := strings.Cut(string(ours.Export), ":/")
	for _, m := range all {
		_, path, _ := strings.Cut(string(m.Export), ":/")
		if m.Export == ours.Export {
			return m, false
		}
		if m.At == ours.At || onNFS && path == ourPath {
			alike, found = m, true
		}
	}
	return alike, found
}

func judge(check string, faults []string, bad Finding, good string) Finding {
	if len(faults) == 0 {
		return Finding{check, OK, good, ""}
	}
	bad.Check, bad.Detail = check, bad.Detail+strings.Join(faults[:min(len(faults), maxNamed)], ", ")
	if len(faults) > maxNamed {
		bad.Detail += fmt.Sprintf(", and %d more", len(faults)-maxNamed)
	}
	return bad
}
