package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/cover"
	"github.com/pagemesh/pagemesh/agent/internal/doctor"
	"github.com/pagemesh/pagemesh/agent/internal/keyfile"
)

// Finding is the result of one of Diagnose's checks. Its Verdict is ok, skipped, warning or failure.
type Finding = doctor.Finding

// agentPatience covers a worker's start.
const agentPatience = 10 * time.Second

// Diagnose checks the machine, whatever parts of a config are given, and the agent
// of its run directory if one runs. It changes nothing. If the config could not be
// read, pass what there is of it, and why.
func Diagnose(ctx context.Context, c Config, unread error) []Finding {
	findings := doctor.Machine()
	if unread == nil && c.Source != "" && os.Geteuid() == 0 {
		// The checks below say more of these two.
		if _, err := c.plan(ctx, ""); !faultOf(err, "key-file", "mount") {
			unread = err
		}
	}
	if unread != nil {
		findings = append(findings, doctor.Failed("config", unread))
	}
	for _, doubt := range c.doubts() {
		f := doctor.Failed("settings", errors.New(doubt))
		f.Verdict = doctor.Warning
		findings = append(findings, f)
	}
	client := Client{cmp.Or(c.RunDir, DefaultRunDir)}
	wait, cancel := context.WithTimeout(ctx, agentPatience)
	defer cancel()
	status, err := client.Status(wait)
	findings = append(findings, c.diagnoseKey(status != nil))
	findings = append(findings, c.diagnoseNetwork(ctx, status)...)
	switch {
	case errors.Is(err, control.ErrNoAgent):
		findings = append(findings, c.diagnoseOrigins(nil, nil)...)
		return append(findings, Finding{Check: "agent", Verdict: doctor.Skipped, Detail: fmt.Sprintf("none runs in %q", client.RunDir), Cure: "start it, to check the cluster too"})
	case err != nil:
		return append(findings, doctor.Failed("agent", err))
	}
	findings = slices.Concat(findings, c.diagnoseOrigins(status.Mounts, status.Waiting), doctor.Agent(status, len(c.Join)))
	replies, err := client.ClusterStatus(ctx)
	if err != nil {
		return append(findings, doctor.Failed("reachability", err))
	}
	return slices.Concat(findings, doctor.Cluster(status, replies), diagnoseLanes(ctx, client, replies))
}

// diagnoseLanes tries a sample of the members that answer. A blocked port takes seconds to show, so it tries them all at once.
func diagnoseLanes(ctx context.Context, client Client, replies []control.NodeReply) []Finding {
	const sample = 12 // within the connections that any user may have
	replies = slices.DeleteFunc(slices.Clone(replies), func(r control.NodeReply) bool { return r.Status == nil })
	rand.Shuffle(len(replies), func(i, j int) { replies[i], replies[j] = replies[j], replies[i] })
	replies = replies[:min(sample, len(replies))]
	echoes := make([]control.Echo, len(replies))
	var trials sync.WaitGroup
	for i, r := range replies {
		trials.Go(func() {
			if echo, err := client.Ping(ctx, Trial{Node: r.Name, Pings: 1}); err == nil {
				echoes[i] = *echo
			}
		})
	}
	trials.Wait()
	// An older agent names no lane.
	echoes = slices.DeleteFunc(echoes, func(e control.Echo) bool { return e.Lane == "" })
	if len(echoes) == 0 {
		return nil
	}
	return []Finding{doctor.Lanes(echoes)}
}

func faultOf(err error, keys ...string) bool {
	bad, ok := errors.AsType[*ConfigError](err)
	return ok && slices.Contains(keys, bad.Key)
}

func (c Config) diagnoseKey(running bool) Finding {
	if c.KeyFile == "" {
		f := Finding{Check: "key", Verdict: doctor.Skipped, Detail: "no key file is named", Cure: "give --key-file or --config"}
		if running {
			f.Detail = "the agent has read one, but none is named here"
		}
		return f
	}
	keys, err := keyfile.Read(c.KeyFile)
	switch {
	case errors.Is(err, os.ErrPermission) && os.Geteuid() != 0:
		return doctor.NeedsRoot("key")
	case err != nil:
		return doctor.Failed("key", err)
	}
	return Finding{Check: "key", Verdict: doctor.OK, Detail: fmt.Sprintf("%q has %d, and is private", c.KeyFile, len(keys))}
}

func (c Config) diagnoseNetwork(ctx context.Context, running *Status) []Finding {
	if running != nil {
		for _, m := range running.Members {
			if m.Name == running.Name {
				return []Finding{{Check: "ports", Verdict: doctor.OK, Detail: fmt.Sprintf("the agent listens on %s, and on the next port", m.Address)}, doctor.MTU(m.Address.Addr())}
			}
		}
	}
	listen, address, _, err := c.addresses(ctx)
	if err != nil {
		return []Finding{doctor.Failed("ports", err)}
	}
	return []Finding{doctor.Ports(listen, c.Bulk), doctor.MTU(address)}
}

func (c Config) diagnoseOrigins(covered []control.Mount, waiting []control.Waiting) (findings []Finding) {
	known, runDir := map[string]bool{}, cmp.Or(c.RunDir, DefaultRunDir)
	for _, w := range waiting {
		findings, known[w.At] = append(findings, doctor.Waiting(w)), true
	}
	for _, m := range covered {
		if !known[m.At] {
			findings, known[m.At] = append(findings, doctor.Origin(cover.Spec{Origin: m.Origin, At: m.At}, true, runDir)), true
		}
	}
	all, err := specs(c.Mounts)
	if err == nil {
		_, err = c.ownFiles("", all)
	}
	if err != nil {
		return append(findings, doctor.Failed("origin", err))
	}
	for _, spec := range all {
		if !known[spec.At] {
			findings = append(findings, doctor.Origin(spec, false, runDir))
		}
	}
	if findings == nil {
		return []Finding{{Check: "origin", Verdict: doctor.Skipped, Detail: "no mount is named", Cure: "give --mount or --config"}}
	}
	return findings
}
